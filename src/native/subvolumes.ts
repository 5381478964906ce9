import { call, runTask, uuidBytes } from './addon.js';
import { checkSeals } from './seal-cache.js';

export interface SubvolumeInfo {
  id: bigint;
  /** Null only for the top-level subvolume of an old filesystem. */
  uuid: string | null;
  parentUuid: string | null;
  receivedUuid: string | null;
  generation: bigint;
  /** The generation of the last change of content. */
  ctransid: bigint;
  /** The generation in which it was created. */
  otransid: bigint;
  /** The sender's ctransid. */
  stransid: bigint;
  /** Whether its files were changed after it was received, or else made. */
  changedSinceSeal: boolean;
  /** Seconds since the epoch. */
  createdAt: number;
  readOnly: boolean;
}

export interface NamedSubvolume extends SubvolumeInfo {
  /** The path from the directory or subvolume that was listed. */
  name: string;
}

export interface FilesystemInfo {
  uuid: string;
  nodeSize: number;
  sectorSize: number;
  checksumSize: number;
}

export const TOP_LEVEL_ID = 5n;
/** The root directory of every subvolume has this inode number. */
export const SUBVOLUME_ROOT_INODE = 256n;
/** Subvolumes named so are deleted by the next sweep unless a process holds a lock on them. */
export const UNFINISHED_PREFIX = '.snapferry-unfinished-';

/** Each subvolume of a listing has seven numbers and four texts, in the order of `describeAll` in the addon. */
function unpack(fd: number, { numbers, texts }: { numbers: BigUint64Array; texts: string }): NamedSubvolume[] {
  const words = texts.split('\0');
  const listed: NamedSubvolume[] = [];
  for (let number = 0, word = 0; number < numbers.length; number += 7, word += 4) {
    const flags = Number(numbers[number + 6]);
    listed.push({
      id: numbers[number] as bigint,
      generation: numbers[number + 1] as bigint,
      ctransid: numbers[number + 2] as bigint,
      otransid: numbers[number + 3] as bigint,
      stransid: numbers[number + 4] as bigint,
      createdAt: Number(numbers[number + 5]),
      readOnly: (flags & 1) !== 0,
      changedSinceSeal: (flags & 2) === 0,
      uuid: words[word] || null,
      parentUuid: words[word + 1] || null,
      receivedUuid: words[word + 2] || null,
      name: words[word + 3] as string,
    });
  }
  checkSeals(fd, listed);
  return listed;
}

/** Undefined where `fd` is not on btrfs, or is the placeholder of a nested subvolume. */
export const filesystemInfo = (fd: number): FilesystemInfo | undefined => call('filesystemInfo', { fd });
export const subvolumeInfo = (fd: number): SubvolumeInfo => call('subvolumeInfo', { fd });
export const subvolumesIn = (fd: number): NamedSubvolume[] => unpack(fd, call('subvolumesIn', { fd }));
/** Those directly inside the subvolume `id`, by default the one that `fd` is in. */
export const nestedSubvolumes = (fd: number, id?: bigint): NamedSubvolume[] =>
  unpack(fd, call('nestedSubvolumes', { fd, id }));
/** From the top-level subvolume; undefined if there is no such subvolume. */
export const subvolumePath = (fd: number, id: bigint): string | undefined => call('subvolumePath', { fd, id });

export function createSubvolume(directory: number, name: string): Promise<void> {
  return runTask('createSubvolume', { directory, name });
}

export function createSnapshot(
  source: number,
  directory: number,
  name: string,
  readOnly: boolean,
  qgroup?: bigint,
): Promise<void> {
  return runTask('createSnapshot', { source, directory, name, readOnly, qgroup });
}

export function deleteSubvolume(directory: number, name: string): Promise<void> {
  return runTask('deleteSubvolume', { directory, name });
}

export function markReceived(fd: number, uuid: string, ctransid: bigint): Promise<void> {
  return runTask('markReceived', { fd, uuid: uuidBytes(uuid), ctransid });
}

export const setReadOnly = (fd: number, readOnly: boolean): Promise<void> => runTask('setReadOnly', { fd, readOnly });
export const sweepUnfinished = (fd: number): Promise<void> => runTask('sweepUnfinished', { fd });
/** Writes everything out, commits, and wakes the cleaner. */
export const flush = (fd: number): Promise<void> => runTask('flush', { fd });
