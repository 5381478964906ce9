import { call, runTask, type TaskOptions } from './addon.js';

export interface Finding {
  path: string;
  problem: string;
}

export interface FlaggedInode {
  /** In decimal, as it is stored in JSON. */
  inode: string;
  /** In hex, since it need not be UTF-8. */
  path: string;
  /** As chattr spells them. */
  flags: string;
}

/** What an earlier snapshot of the same subvolume had, so that only later changes need looking at. */
export interface FlagScan {
  generation: bigint;
  known: string[];
}

export interface EntryStatus {
  mode: number;
  size: number;
  /** Seconds since the epoch, with nine decimals. */
  modified: string;
}

export interface CopySpec {
  from: number;
  /** Without it, the bytes are only measured. */
  to?: number | undefined;
  limit?: number;
  bytesPerSecond?: number | undefined;
  writeTimeoutMs?: number | undefined;
  /** Otherwise the digest is a fast one, which tells only whether a stream came out the same again. */
  sha256?: boolean;
}

export interface Copied {
  bytes: number;
  digest: string;
  /** False if the limit was reached and the pipe has more. */
  atEnd: boolean;
}

export const copyBytes = (spec: CopySpec, signal: AbortSignal): Promise<Copied> =>
  runTask('copyBytes', spec, { signal });

/** Reads all data of one subvolume at a time against its checksums, and what they share only once. */
export function openScrub(signal: AbortSignal): (fd: number) => Promise<Finding[]> {
  const handle = call('openScrub');
  return (fd) => runTask('scrub', { handle, fd }, { signal });
}

export function compareTrees(
  original: number,
  copy: number,
  ignoredXattrs: string[],
  options: TaskOptions,
): Promise<Finding[]> {
  return runTask('compareTrees', { original, copy, ignoredXattrs }, options);
}

export function findFlagged(
  fd: number,
  since: FlagScan,
  skipNoCompress: boolean,
  signal: AbortSignal,
): Promise<FlaggedInode[]> {
  return runTask('findFlagged', { fd, ...since, skipNoCompress }, { signal });
}

/** `base` is a read-only copy of `root`, from which a file that becomes NOCOW is written again. */
export function applyFlags(
  root: number,
  base: number,
  { path, flags }: Omit<FlaggedInode, 'inode'>,
  signal: AbortSignal,
): Promise<void> {
  return runTask('applyFlags', { root, base, path: Buffer.from(path, 'hex'), flags }, { signal });
}

/** Makes a writable snapshot of `source` in `folder` under `root`, through no symlink, and keeps that folder's times. */
export function graft(source: number, root: number, folder: string, name: string): Promise<void> {
  return runTask('graft', { source, root, folder, name });
}

/** Opens every subvolume on `fd`'s filesystem that has this uuid or received_uuid, whether or not a mount shows it. */
export function openByUuid(fd: number, uuid: string): number[] {
  return call('openByUuid', { fd, uuid: Buffer.from(uuid.replaceAll('-', ''), 'hex') });
}

/** Follows no symlink on the way. */
export const statBeneath = (root: number, path: string): EntryStatus => call('statBeneath', { root, path });
