import { shortHash } from '../base/paths.js';
import type { StreamPosition } from '../native/transfer.js';

/** A half-received backup that a transfer can go on from. See native/receiver/checkpoints.h. */
export interface Checkpoint extends StreamPosition {
  name: string;
  series: string;
  uuid: string;
  parentUuid: string | undefined;
}

const NULL_UUID = '00000000-0000-0000-0000-000000000000';

export function parseCheckpoint(name: string): Checkpoint | undefined {
  const [, series, uuid, parent, offset, digest] =
    /^checkpoint-v1_([\da-f]+)_([\da-f-]{36})_([\da-f-]{36})_(\d+)_(\d+)$/.exec(name) ?? [];
  if (series === undefined || uuid === undefined || digest === undefined) return undefined;
  return {
    name,
    series,
    uuid,
    parentUuid: parent === NULL_UUID ? undefined : parent,
    offset: Number(offset),
    digest: BigInt(digest),
  };
}

/** Stands for a series, by its key, in the names of its checkpoints. */
export const checkpointTag = (key: string): string => shortHash(key);
