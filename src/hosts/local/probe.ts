import { closeSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { unlessMissing } from '../../base/errors.js';
import { openDirectory } from '../../base/files.js';
import { isWithin } from '../../base/paths.js';
import { filesystemInfo, SUBVOLUME_ROOT_INODE, subvolumeInfo } from '../../native/subvolumes.js';
import type { Place } from '../host.js';
import { type Mount, mountOf, parseFstab, parseMountInfo, unmountedAbove } from '../mount-table.js';
import { isSubvolumeRoot } from './descriptors.js';
import { isPlaceholder } from './placeholder.js';

export function readMounts(): Mount[] {
  return parseMountInfo(readFileSync('/proc/self/mountinfo', 'utf8'));
}

/** Resolves the symlinks in as much of `path` as exists. */
export function resolveExisting(path: string): { path: string; existing: string } {
  const real = unlessMissing(() => realpathSync.native(path));
  if (real !== undefined) return { path: real, existing: real };
  const parent = resolveExisting(dirname(path));
  return { path: join(parent.path, basename(path)), existing: parent.existing };
}

export const fstabPath = (): string => process.env.LIBMOUNT_FSTAB ?? '/etc/fstab';

function fstabMountPoints(given: string): string[] {
  const points = parseFstab(unlessMissing(() => readFileSync(fstabPath(), 'utf8')) ?? '').map(
    (each) => each.mountPoint,
  );
  // Only those on the way are resolved: touching another one could hang on a dead network mount.
  return points.map((point) => (isWithin(given, point) ? resolveExisting(point).path : point));
}

function enclosingSubvolume(directory: string, mountPoint: string): string | undefined {
  for (let path = directory; ; path = dirname(path)) {
    if (statSync(path, { bigint: true }).ino === SUBVOLUME_ROOT_INODE) return path;
    if (path === mountPoint || path === '/') return undefined;
  }
}

export function probe(given: string): Place {
  const { path, existing } = resolveExisting(given);
  const isDirectory = statSync(existing).isDirectory();
  const directory = isDirectory ? existing : dirname(existing);
  // Nothing can be asked of a placeholder or made in it, so it stands for a folder that is not there yet.
  const placeholder = isDirectory && isPlaceholder(directory);
  // Opening comes before the mount table is read, since it sets off an automount.
  const fd = openDirectory(placeholder ? dirname(directory) : directory);
  try {
    const mounts = readMounts();
    const { mountPoint = '/', options = [] as string[] } = mountOf(directory, mounts) ?? {};
    const filesystemUuid = filesystemInfo(fd)?.uuid;
    return {
      path,
      exists: existing === path,
      parentExists: existing === path || (directory === dirname(path) && !placeholder),
      isDirectory: directory === path,
      filesystemUuid,
      subvolume: directory === path && !placeholder && isSubvolumeRoot(fd) ? subvolumeInfo(fd) : undefined,
      enclosingSubvolume: filesystemUuid && enclosingSubvolume(directory, mountPoint),
      mountPoint,
      isReadOnly: options.includes('ro'),
      unmountedAt: unmountedAbove(path, fstabMountPoints(given), mounts),
    };
  } finally {
    closeSync(fd);
  }
}
