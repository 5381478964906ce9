import { dirname } from 'node:path';
import { SnapferryError } from '../base/errors.js';
import { isWithin } from '../base/paths.js';
import { quote } from '../base/text.js';
import type { Place } from '../hosts/host.js';
import type { TargetConfig } from '../plan/job.js';

export function absent(reason: string, hint = 'Mount the backup disk. Nothing was written.'): SnapferryError {
  return new SnapferryError('TARGET_ABSENT', reason, { hint });
}

/** Throws unless a folder at `place` would lie on the disk that is meant. */
export function requirePresent(place: Place, { requireMount }: TargetConfig): void {
  if (place.unmountedAt) throw absent(`${quote(place.unmountedAt)} is a mount point in fstab, and is not mounted`);
  if (requireMount === true && place.mountPoint === '/')
    throw absent(`no disk is mounted at or above ${quote(place.path)}`);
  if (
    typeof requireMount === 'string' &&
    !(isWithin(place.mountPoint, requireMount) && isWithin(place.path, requireMount))
  ) {
    throw absent(`${quote(place.path)} does not lie on a disk mounted at ${quote(requireMount)}`);
  }
  if (!place.parentExists) {
    throw absent(
      `${quote(dirname(place.path))} does not exist`,
      'Only the last part of a target is created. Is its disk mounted?',
    );
  }
  if (place.exists && !place.isDirectory)
    throw new SnapferryError('BAD_INPUT', `${quote(place.path)} is not a directory`);
}
