import { dirname } from 'node:path';
import { isAway, SnapferryError } from '../base/errors.js';
import { isWithin } from '../base/paths.js';
import { quote } from '../base/text.js';
import type { Host, Place } from '../hosts/host.js';
import { readMounts } from '../hosts/local/probe.js';
import { mountOf } from '../hosts/mount-table.js';
import type { TargetConfig } from '../plan/job.js';
import { localPathOf } from '../plan/location.js';
import type { TargetSite } from './target.js';

export function absent(reason: string, hint = 'Mount the backup disk. Nothing was written.'): SnapferryError {
  return new SnapferryError('TARGET_ABSENT', reason, { hint });
}

const NETWORK_FILESYSTEMS =
  /^(nfs4?|cifs|smb3|ceph|9p|afs|autofs|fuse\.(sshfs|rclone|glusterfs|s3fs|davfs|ceph-fuse))$/;

/**
 * Whether an optional target may be skipped after this failure. NFS and sshfs give EIO for a server that does not answer,
 * and an automount that fails gives ENODEV. On any other filesystem, EIO is a failing disk.
 */
export function isTargetAway({ location }: TargetConfig, failure: Parameters<typeof isAway>[0]): boolean {
  if (isAway(failure)) return true;
  const path = localPathOf(location);
  if (path === undefined || (failure.errno !== 'EIO' && failure.errno !== 'ENODEV')) return false;
  return NETWORK_FILESYSTEMS.test(mountOf(path, readMounts())?.type ?? '');
}

/** All that a place says of a target there. A folder that may not be listed is not known to be vacant. */
export function siteOf({ exists, path, mountPoint }: Place, files: Pick<Host, 'listFiles'>): TargetSite {
  const isVacant = (directory: string): Promise<boolean> =>
    files.listFiles(directory).then(
      (names) => names.length === 0,
      () => false,
    );
  return { exists, identity: undefined, path: undefined, mounting: { path, mountPoint, isVacant } };
}

/** Throws unless a folder at `place` would lie on the disk that is meant. */
export function requirePresent(place: Place, { requireMount, within }: TargetConfig): void {
  if (place.unmountedAt) throw absent(`${quote(place.unmountedAt)} is a mount point in fstab, and is not mounted`);
  if (requireMount === true && place.mountPoint === '/')
    throw absent(`no disk is mounted at or above ${quote(place.path)}`);
  if (
    typeof requireMount === 'string' &&
    !(isWithin(place.mountPoint, requireMount) && isWithin(place.path, requireMount))
  ) {
    throw absent(`${quote(place.path)} does not lie on a disk mounted at ${quote(requireMount)}`);
  }
  if (!place.parentExists && !within) {
    throw absent(
      `${quote(dirname(place.path))} does not exist`,
      'Only the last part of a target is created. Is its disk mounted?',
    );
  }
  if (place.exists && !place.isDirectory)
    throw new SnapferryError('BAD_INPUT', `${quote(place.path)} is not a directory`);
}
