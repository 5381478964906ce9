import { dirname } from 'node:path';
import { SnapferryError } from '../base/errors.js';
import { isWithin } from '../base/paths.js';
import { quote } from '../base/text.js';
import type { Host, Place } from '../hosts/host.js';
import type { TargetConfig } from '../plan/job.js';
import type { TargetSite } from './target.js';

export function absent(reason: string, hint = 'Mount the backup disk. Nothing was written.'): SnapferryError {
  return new SnapferryError('TARGET_ABSENT', reason, { hint });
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
