import { closeSync, constants, fstatSync, mkdirSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { type Cleanup, withCleanup } from '../../base/async.js';
import { asError, hasErrno, SnapferryError } from '../../base/errors.js';
import { openDirectory } from '../../base/files.js';
import { quote } from '../../base/text.js';
import { type EntryStatus, statBeneath } from '../../native/recovery.js';
import { filesystemInfo, SUBVOLUME_ROOT_INODE } from '../../native/subvolumes.js';
import { PRIVATE_FOLDER } from '../host.js';

export function closeLater(fd: number, cleanup: Cleanup): number {
  cleanup.add(() => closeSync(fd));
  return fd;
}

export function holdDirectory(path: string, cleanup: Cleanup): number {
  return closeLater(openDirectory(path), cleanup);
}

export function withDirectory<T>(path: string, work: (fd: number) => T | Promise<T>): Promise<T> {
  return withCleanup(async (cleanup) => work(holdDirectory(path, cleanup)));
}

export function isSubvolumeRoot(fd: number): boolean {
  return fstatSync(fd, { bigint: true }).ino === SUBVOLUME_ROOT_INODE && filesystemInfo(fd) !== undefined;
}

export function holdSubvolume(path: string, cleanup: Cleanup): number {
  const fd = holdDirectory(path, cleanup);
  if (!isSubvolumeRoot(fd)) throw new SnapferryError('NOT_A_SUBVOLUME', `${quote(path)} is not a btrfs subvolume`);
  return fd;
}

/** Opens `directory`'s private folder, making it if need be. One that another user could write to is refused. */
export function holdPrivateFolder(directory: string, cleanup: Cleanup): number {
  const path = join(directory, PRIVATE_FOLDER);
  try {
    mkdirSync(path, 0o700);
  } catch (thrown) {
    if (!hasErrno(thrown, 'EEXIST')) throw thrown;
  }
  const fd = closeLater(openSync(path, constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW), cleanup);
  if ((fstatSync(fd).mode & 0o022) !== 0) {
    throw new SnapferryError('FORBIDDEN', `other users can write to ${quote(path)}`, { hint: 'Give it mode 0700.' });
  }
  return fd;
}

/** Undefined if nothing is there, or if only a symlink leads there. */
export function statIfThere(root: number, subpath: string): EntryStatus | undefined {
  try {
    return statBeneath(root, subpath);
  } catch (thrown) {
    if (hasErrno(thrown, 'ENOENT', 'ENOTDIR') || asError(thrown).code === 'STREAM_UNSAFE') return undefined;
    throw thrown;
  }
}
