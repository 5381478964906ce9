import { join, relative } from 'node:path';
import { isWithin } from '../base/paths.js';

export interface Mount {
  id: string;
  /** major:minor */
  device: string;
  /** The part of the filesystem that is mounted. */
  root: string;
  mountPoint: string;
  type: string;
  source: string;
  options: string[];
}

export interface FstabEntry {
  source: string;
  mountPoint: string;
  type: string;
  options: string[];
}

const unescaped = (field = ''): string =>
  field.replace(/\\([0-7]{3})/g, (_all, octal) => String.fromCharCode(Number.parseInt(octal, 8)));

/** Reads /proc/self/mountinfo. */
export function parseMountInfo(text: string): Mount[] {
  return text.split('\n').flatMap((line) => {
    const fields = line.split(' ');
    const [type = '', source, superOptions = ''] = fields.slice(fields.indexOf('-', 6) + 1);
    if (fields.length < 10) return [];
    const options = [...new Set(`${fields[5]},${superOptions}`.split(',').map(unescaped))];
    return {
      id: fields[0] ?? '',
      device: fields[2] ?? '',
      root: unescaped(fields[3]),
      mountPoint: unescaped(fields[4]),
      type,
      source: unescaped(source),
      options,
    };
  });
}

export function parseFstab(text: string): FstabEntry[] {
  return text.split('\n').flatMap((line) => {
    const [source, mountPoint, type = 'auto', options = 'defaults'] = line.trim().split(/\s+/);
    if (!source || source.startsWith('#') || !mountPoint) return [];
    const normalised = unescaped(mountPoint)
      .replace(/\/+/g, '/')
      .replace(/(.)\/$/, '$1');
    return { source: unescaped(source), mountPoint: normalised, type, options: options.split(',') };
  });
}

/** The mount that shows `path`. A later mount covers an earlier one. */
export function mountOf(path: string, mounts: readonly Mount[]): Mount | undefined {
  const above = mounts.filter((mount) => isWithin(path, mount.mountPoint));
  return above.reduce<Mount | undefined>(
    (best, mount) => (best && best.mountPoint.length > mount.mountPoint.length ? best : mount),
    undefined,
  );
}

/** Gives the path that shows a place in the filesystem of `near`, counted from its top-level subvolume, if a mount does. */
export function pathsOnFilesystemOf(near: string, mounts: readonly Mount[]): (place: string) => string | undefined {
  const device = mountOf(near, mounts)?.device;
  const own = mounts.filter((mount) => mount.device === device);
  return (place) => {
    for (const mount of own.filter(({ root }) => isWithin(place, root))) {
      const path = join(mount.mountPoint, relative(mount.root, place));
      if (mountOf(path, mounts) === mount) return path;
    }
    return undefined;
  };
}

/** A mount point that fstab places above `path` and on which nothing is mounted. */
export function unmountedAbove(
  path: string,
  fstabMountPoints: readonly string[],
  mounts: readonly Mount[],
): string | undefined {
  const mounted = new Set(mounts.filter((mount) => mount.type !== 'autofs').map((mount) => mount.mountPoint));
  const current =
    mountOf(
      path,
      mounts.filter((mount) => mount.type !== 'autofs'),
    )?.mountPoint ?? '/';
  // One above the mount that the path really lies on makes no difference to where writes go.
  return fstabMountPoints.find(
    (point) => point !== '/' && isWithin(path, point) && isWithin(point, current) && !mounted.has(point),
  );
}
