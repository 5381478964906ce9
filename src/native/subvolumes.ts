import { call, runTask } from './addon.js';
import { withSealsChecked } from './seal-cache.js';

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

/** Undefined where `fd` is not on btrfs, or is the placeholder of a nested subvolume. */
export const filesystemInfo = (fd: number): FilesystemInfo | undefined => call('filesystemInfo', { fd });
export const subvolumeInfo = (fd: number): SubvolumeInfo => call('subvolumeInfo', { fd });
export const subvolumesIn = (fd: number): NamedSubvolume[] =>
  withSealsChecked(fd, call<NamedSubvolume[]>('subvolumesIn', { fd }));
/** Those directly inside the subvolume `id`, by default the one that `fd` is in. */
export const nestedSubvolumes = (fd: number, id?: bigint): NamedSubvolume[] =>
  withSealsChecked(fd, call<NamedSubvolume[]>('nestedSubvolumes', { fd, id }));
/** From the top-level subvolume; undefined if there is no such subvolume. */
export const subvolumePath = (fd: number, id: bigint): string | undefined => call('subvolumePath', { fd, id });

export function createSubvolume(directory: number, name: string): Promise<void> {
  return runTask('createSubvolume', { directory, name });
}

export function createSnapshot(source: number, directory: number, name: string, readOnly: boolean): Promise<void> {
  return runTask('createSnapshot', { source, directory, name, readOnly });
}

export function deleteSubvolume(directory: number, name: string): Promise<void> {
  return runTask('deleteSubvolume', { directory, name });
}

export function markReceived(fd: number, uuid: string, ctransid: bigint): Promise<void> {
  return runTask('markReceived', { fd, uuid: Buffer.from(uuid.replaceAll('-', ''), 'hex'), ctransid });
}

export const setReadOnly = (fd: number, readOnly: boolean): Promise<void> => runTask('setReadOnly', { fd, readOnly });
export const sweepUnfinished = (fd: number): Promise<void> => runTask('sweepUnfinished', { fd });
/** Writes everything out, commits, and wakes the cleaner. */
export const flush = (fd: number): Promise<void> => runTask('flush', { fd });
