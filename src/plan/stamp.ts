import { shortHash } from '../base/paths.js';

/** What a snapshot's record says about its place in the series. */
export interface Stamp {
  /** Higher than that of every older snapshot of the series in this store. 0 makes no claim. */
  sequence: number;
  /** Milliseconds since the epoch, in whole seconds. */
  time: number;
  /** The tag of the filesystem that it was taken on, and the generation there. 0 where that is not known. */
  filesystem: string;
  generation: number;
}

/** A record's file name holds its stamp, so that one listing orders a whole store. */
export interface RecordFile extends Stamp {
  file: string;
  identity: string;
  /** The hashes of the series' key, and of the snapshot's name. */
  seriesTag: string;
  nameTag: string;
}

const MOST_SEQUENCE = 10 ** 15 - 1;
const RECORD_FILE =
  /^record-v1_([\da-f-]{36})_([\da-f]{8})_([\da-f]{8})_(\d{1,15})_(-?\d{1,12})_([\da-f]{8})_(\d{1,15})\.json$/;

export const filesystemTag = (uuid: string | undefined): string => uuid?.slice(0, 8) || '00000000';
export const sequenceAfter = (sequence: number): number => Math.min(sequence + 1, MOST_SEQUENCE);

export function parseRecordFile(file: string): RecordFile | undefined {
  const parts = RECORD_FILE.exec(file);
  if (!parts) return undefined;
  return {
    file,
    identity: parts[1] as string,
    seriesTag: parts[2] as string,
    nameTag: parts[3] as string,
    sequence: Number(parts[4]),
    time: Number(parts[5]) * 1000,
    filesystem: parts[6] as string,
    generation: Number(parts[7]),
  };
}

export function recordFileFor(identity: string, seriesKey: string, name: string, stamp: Stamp): RecordFile {
  const { sequence, filesystem, generation } = stamp;
  const seconds = Math.floor(stamp.time / 1000);
  const [seriesTag, nameTag] = [shortHash(seriesKey), shortHash(name)];
  const file = `record-v1_${[identity, seriesTag, nameTag, sequence, seconds, filesystem, generation].join('_')}.json`;
  return { file, identity, seriesTag, nameTag, sequence, time: seconds * 1000, filesystem, generation };
}
