import { existsSync, lstatSync, rmdirSync, statfsSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { unlessMissing } from '../../base/errors.js';
import { createSubvolume } from '../../native/subvolumes.js';
import { withDirectory } from './descriptors.js';

// In place of each nested subvolume, a snapshot has an empty directory that nothing can be made in. So has whatever is
// rolled back to that snapshot.

const PLACEHOLDER_INODE = 2n;
const BTRFS_MAGIC = 0x9123683en;

export function isPlaceholder(path: string): boolean {
  return (
    unlessMissing(() => lstatSync(path, { bigint: true }))?.ino === PLACEHOLDER_INODE &&
    BigInt.asUintN(32, statfsSync(path, { bigint: true }).type) === BTRFS_MAGIC
  );
}

/** Makes it the subvolume that it once was, if `path` is a placeholder or would lie in one. */
export async function replacePlaceholder(path: string): Promise<void> {
  if (!existsSync(path)) return replacePlaceholder(dirname(path));
  if (!isPlaceholder(path)) return;
  rmdirSync(path);
  await withDirectory(dirname(path), (fd) => createSubvolume(fd, basename(path)));
}
