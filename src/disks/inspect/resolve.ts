import { join } from 'node:path';
import { hasErrno, SnapferryError } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { pathText, quote } from '../../base/text.js';
import { onBtrfs } from '../../hosts/local/on-btrfs.js';
import { readMounts } from '../../hosts/local/probe.js';
import { mountOf } from '../../hosts/mount-table.js';
import { type ExtentUse, resolveAddress, resolveInode } from '../../native/inspect.js';
import { FEATURES, requireKernel } from '../../native/kernel.js';
import { filesystemInfo, subvolumeInfo, subvolumePath } from '../../native/subvolumes.js';

export interface ResolvedFile {
  subvolume_id: bigint;
  /** From the top-level subvolume. Null once it is deleted. */
  subvolume: string | null;
  inode: bigint;
  /** From the root of the subvolume. Null for a file that is deleted and still open. */
  path_in_subvolume: string | null;
  /** Null where no mount shows the file. */
  path: string | null;
  /** For a logical address: where in the file it is used. */
  offset?: bigint;
}

/** Turns a path from the top-level subvolume into one that can be opened, by preference under the mount of `directory`. */
function locator(directory: string): (fromTop: string) => string | null {
  const mounts = readMounts();
  const own = mountOf(directory, mounts);
  const candidates = own ? [own, ...mounts.filter(({ device }) => device === own.device)] : [];
  return (fromTop) => {
    for (const mount of candidates.filter(({ root }) => isWithin(fromTop, root))) {
      const path = join(mount.mountPoint, fromTop.slice(mount.root.length));
      if (mountOf(path, mounts)?.device === mount.device) return path;
    }
    return null;
  };
}

function namesOf(fd: number, id: bigint, inode: bigint, locate: ReturnType<typeof locator>): ResolvedFile[] {
  const subvolume = subvolumePath(fd, id) ?? null;
  const nameless = { subvolume_id: id, subvolume, inode, path_in_subvolume: null, path: null };
  if (subvolume === null) return [nameless];
  const names = resolveInode(fd, id, inode).map(pathText);
  if (names.length === 0) return [nameless];
  return names.map((name) => ({ ...nameless, path_in_subvolume: name, path: locate(join('/', subvolume, name)) }));
}

export function inspectRootId(path: string): Promise<{ rootid: bigint }> {
  return onBtrfs(path, (fd) => ({ rootid: subvolumeInfo(fd).id }));
}

export function resolveSubvolumeId(
  id: bigint,
  path: string,
): Promise<Pick<ResolvedFile, 'subvolume_id' | 'path'> & { subvolume: string }> {
  return onBtrfs(path, (fd, directory) => {
    const subvolume = subvolumePath(fd, id);
    if (subvolume === undefined)
      throw new SnapferryError('NOT_FOUND', `the filesystem of ${quote(path)} has no subvolume ${id}`);
    return { subvolume_id: id, subvolume, path: locator(directory)(join('/', subvolume)) };
  });
}

export function resolveInodeNumber(inode: bigint, path: string): Promise<{ files: ResolvedFile[] }> {
  return onBtrfs(path, (fd, directory) => {
    const files = namesOf(fd, subvolumeInfo(fd).id, inode, locator(directory));
    if (files.some((file) => file.path_in_subvolume !== null)) return { files };
    throw new SnapferryError('NOT_FOUND', `the subvolume of ${quote(path)} has no file with inode ${inode}`, {
      hint: 'Each subvolume numbers its own inodes. Name a path in the right one.',
    });
  });
}

export interface AddressRange {
  address: bigint;
  /** In bytes. Recent kernels log the start of the 64 KiB in which a scrub found damage, which can hold many files. */
  length: number;
  /** Also the files that use other parts of the extents. */
  wholeExtent: boolean;
}

/** For each file, its first use of the range. */
async function usesOfRange(fd: number, { address, length, wholeExtent }: AddressRange): Promise<ExtentUse[]> {
  if (wholeExtent) requireKernel(FEATURES.wholeExtent);
  const sector = BigInt(filesystemInfo(fd)?.sectorSize ?? 4096);
  const uses: ExtentUse[] = [];
  for (let at = address; at < address + BigInt(length) && at < 2n ** 64n; at += sector - (at % sector)) {
    const known = new Set(uses.map(fileOf));
    const found = await resolveAddress(fd, at, wholeExtent).catch((thrown) => {
      if (hasErrno(thrown, 'ENOENT')) return [];
      throw thrown;
    });
    for (const use of found) if (!known.has(fileOf(use))) uses.push(use);
  }
  return uses.sort((one, other) =>
    Number(one.subvolume - other.subvolume || one.inode - other.inode || one.offset - other.offset),
  );
}

const fileOf = ({ subvolume, inode }: ExtentUse): string => `${subvolume}/${inode}`;

export function resolveLogical(range: AddressRange, path: string): Promise<{ logical: bigint; files: ResolvedFile[] }> {
  return onBtrfs(path, async (fd, directory) => {
    const uses = await usesOfRange(fd, range);
    if (uses.length === 0) {
      throw new SnapferryError('NOT_FOUND', `no file data is stored at the logical address ${range.address}`, {
        hint: 'It is metadata, free space, or an overwritten part of an extent. --length and --ignore-offset look further.',
      });
    }
    const locate = locator(directory);
    const files = uses.flatMap(({ subvolume, inode, offset }) =>
      namesOf(fd, subvolume, inode, locate).map((file) => ({ ...file, offset })),
    );
    return { logical: range.address, files };
  });
}
