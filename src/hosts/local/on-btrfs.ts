import { realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { SnapferryError, unlessMissing } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { filesystemInfo } from '../../native/subvolumes.js';
import { withDirectory } from './descriptors.js';

export function requireExisting(given: string): string {
  const path = unlessMissing(() => realpathSync.native(given));
  if (path === undefined) throw new SnapferryError('NOT_FOUND', `${quote(given)} does not exist`);
  return path;
}

/** Opens the directory that is or holds `given`, which must be on btrfs. */
export async function onBtrfs<T>(given: string, work: (fd: number, directory: string) => T | Promise<T>): Promise<T> {
  const path = requireExisting(given);
  const directory = statSync(path).isDirectory() ? path : dirname(path);
  return withDirectory(directory, (fd) => {
    if (!filesystemInfo(fd))
      throw new SnapferryError('NOT_BTRFS', `${quote(given)} is not on a mounted btrfs filesystem`);
    return work(fd, directory);
  });
}
