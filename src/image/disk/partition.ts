import type { Range } from '../../native/image.js';
import type { Content } from './probe.js';

export interface Partition extends Range {
  number: number;
  /** As in PARTUUID=. */
  uuid: string;
  /** As in PARTLABEL=. */
  name: string;
}

export interface Identified extends Partition {
  content: Content;
}

export interface AttachedPartition extends Identified {
  device: string;
}
