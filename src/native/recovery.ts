import { rawBytes, rawName } from '../base/raw-names.js';
import { call, runTask, type TaskOptions, uuidBytes } from './addon.js';
import type { Gap } from './salvage.js';

export interface Finding {
  path: string;
  problem: string;
  /** Set if all that is wrong is the data there. Of several names of a file, only the first may have any. */
  lost?: Gap[] | undefined;
}

/** A check names at most this many files of a backup, and as many ranges. */
export const MOST_FINDINGS = 1000;
/** How the problems begin that a disk's own checks show. */
export const UNREADABLE_DATA = 'its data cannot be read';
export const DAMAGED_METADATA = 'its metadata is damaged';

interface RawFinding extends Finding {
  file?: Buffer;
  ranges?: Omit<Gap, 'path'>[];
  ofSource: boolean;
}

/** Past the limit a file has the ranges that fit, and then a finding without any. */
export function withRanges(found: readonly Omit<RawFinding, 'ofSource'>[]): Finding[] {
  let room = MOST_FINDINGS;
  return found.flatMap(({ path, problem, file, ranges }): Finding[] => {
    if (!file || !ranges) return [{ path, problem }];
    const lost = ranges.slice(0, room).map((range) => ({ path: rawName(file), ...range }));
    room -= lost.length;
    if (lost.length === ranges.length) return [{ path, problem, lost }];
    return [...(lost.length > 0 ? [{ path, problem, lost }] : []), { path, problem }];
  });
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
  /** From a file: what its disk cannot give becomes zeros. */
  pastDamage?: boolean;
}

export interface Copied {
  bytes: number;
  digest: string;
  /** False if the limit was reached and the pipe has more. */
  atEnd: boolean;
}

export const copyBytes = (
  spec: CopySpec,
  signal: AbortSignal,
  onProgress?: TaskOptions['onProgress'],
): Promise<Copied> => runTask('copyBytes', spec, { signal, onProgress });

/** An inode number and an offset in that file, in decimal. */
export interface ScrubPlace {
  inode: string;
  offset: string;
}

/** Going on from here reads nothing, and only notes the subvolume's data as sound. */
export const SCRUB_END: ScrubPlace = { inode: String(2n ** 64n - 1n), offset: '0' };

export interface Scrubbed {
  findings: Finding[];
  /** Set if the time ran out first. */
  stoppedAt?: ScrubPlace | undefined;
}

export type Scrub = (fd: number, from?: ScrubPlace, milliseconds?: number) => Promise<Scrubbed>;

/** Reads all data of one subvolume at a time against its checksums, and what they share only once. */
export function openScrub(signal: AbortSignal): Scrub {
  const handle = call('openScrub');
  return async (fd, from, milliseconds) => {
    const turn = { inode: BigInt(from?.inode ?? 0), offset: BigInt(from?.offset ?? 0), milliseconds };
    type Raw = { findings: RawFinding[]; stoppedAt?: ScrubPlace };
    const { findings, stoppedAt } = await runTask<Raw>('scrub', { handle, fd, ...turn }, { signal });
    return { findings: withRanges(findings), stoppedAt };
  };
}

export async function compareTrees(
  original: number,
  copy: number,
  ignoredXattrs: string[],
  options: TaskOptions,
): Promise<{ ofOriginal: Finding[]; ofCopy: Finding[] }> {
  const found = await runTask<RawFinding[]>('compareTrees', { original, copy, ignoredXattrs }, options);
  return {
    ofOriginal: withRanges(found.filter(({ ofSource }) => ofSource)),
    ofCopy: withRanges(found.filter(({ ofSource }) => !ofSource)),
  };
}

export function findFlagged(
  fd: number,
  since: FlagScan,
  skipNoCompress: boolean,
  signal: AbortSignal,
  mostBytes?: number,
): Promise<FlaggedInode[]> {
  return runTask('findFlagged', { fd, ...since, skipNoCompress, mostBytes }, { signal });
}

/** Sets these flags and clears the others. `base` is a read-only copy of `root`; only with it can a file's `C` change. */
export function applyFlags(
  root: number,
  base: number | undefined,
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
  return call('openByUuid', { fd, uuid: uuidBytes(uuid) });
}

/** Follows no symlink on the way. */
export const statBeneath = (root: number, path: string): EntryStatus =>
  call('statBeneath', { root, path: rawBytes(path) });

/** Where a snapshot has an unusable directory in place of a nested subvolume. */
export async function findPlaceholders(fd: number, signal: AbortSignal): Promise<string[]> {
  return (await runTask<Buffer[]>('findPlaceholders', { fd }, { signal })).map(rawName);
}

// These follow no symlink, and leave the times of the directories that were there.

export const removePlaceholder = (root: number, path: string): void =>
  call('removePlaceholder', { root, path: rawBytes(path) });
/** Makes the directories of `path` that are missing, each with the owner and mode of the one above it. */
export const makeStandIn = (root: number, path: string): void => call('makeStandIn', { root, path: rawBytes(path) });
/** Moves a nested subvolume to the same place in another, where an empty directory stands in for it. */
export const moveOver = (from: number, to: number, path: string): Promise<void> =>
  runTask('moveOver', { from, to, path });
