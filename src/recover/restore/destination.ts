import { readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { SnapferryError } from '../../base/errors.js';
import { quote, shellQuote } from '../../base/text.js';
import { type Place, PRIVATE_FOLDER } from '../../hosts/host.js';
import { probe, readMounts } from '../../hosts/local/probe.js';
import { mountOf } from '../../hosts/mount-table.js';
import { FEATURES, requireKernel } from '../../native/kernel.js';

export interface Destination {
  path: string;
  filesystem: string;
  /** What is there now, and gives way. */
  occupant: 'subvolume' | 'empty folder' | undefined;
}

function cannotReplaceMount(given: string, { path }: Place): SnapferryError {
  const { source = 'DEVICE', root = '/' } = mountOf(path, readMounts()) ?? {};
  const hint =
    root === '/'
      ? 'The top level of a filesystem cannot be replaced. Choose a new path in it.'
      : `Mount the top level with \`mount -o subvolid=5 ${shellQuote(source)} /mnt\`, and replace ${quote(`/mnt${root}`)}.`;
  return new SnapferryError('NAME_TAKEN', `${quote(given)} is a mount point, and cannot be replaced here`, { hint });
}

function occupantOf(given: string, place: Place, replace: boolean): Destination['occupant'] {
  if (!place.exists) return undefined;
  const isMountPoint = place.mountPoint === place.path;
  if (place.isDirectory && !place.subvolume && !isMountPoint && readdirSync(place.path).length === 0)
    return 'empty folder';
  if (!replace) {
    const way =
      place.subvolume && !isMountPoint ? ', or use --replace, which keeps what is there under another name' : '';
    const inside = place.isDirectory
      ? ' With --into, the backup is restored inside this folder, under its own name.'
      : '';
    throw new SnapferryError('NAME_TAKEN', `${quote(given)} already exists`, {
      hint: `Choose a new path${way}.${inside}`,
    });
  }
  if (isMountPoint) throw cannotReplaceMount(given, place);
  if (place.subvolume) return 'subvolume';
  throw new SnapferryError('NOT_A_SUBVOLUME', `${quote(given)} is not a subvolume, so it is not replaced`, {
    hint: 'Choose a new path.',
  });
}

/** An empty mount point cannot give way, so the subvolume goes into it under the backup's name. */
export function checkDestination(given: string, replace: boolean, backupName: string): Destination {
  const place = probe(given);
  const { path, filesystemUuid } = place;
  if (
    place.exists &&
    place.mountPoint === path &&
    !replace &&
    readdirSync(path).every((name) => name === PRIVATE_FOLDER)
  )
    return checkDestination(join(path, backupName.replaceAll('/', '-')), replace, backupName);
  const occupant = occupantOf(given, place, replace);
  if (!place.parentExists || place.unmountedAt)
    throw new SnapferryError(
      'NOT_FOUND',
      `${quote(place.unmountedAt ?? dirname(path))} does not exist or is not mounted`,
    );
  if (!filesystemUuid) {
    throw new SnapferryError('NOT_BTRFS', `${quote(given)} is not on btrfs`, {
      hint: 'To get the files onto another filesystem, use --path .',
    });
  }
  if (occupant === 'subvolume') requireKernel(FEATURES.replace);
  return { path, filesystem: filesystemUuid, occupant };
}
