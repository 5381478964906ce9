import { join, relative } from 'node:path';
import { isWithin } from '../../base/paths.js';
import { type Mount, mountOf } from '../../hosts/mount-table.js';

export interface MountedInside {
  path: string;
  /** The path of a source that holds the same data, if there is one. */
  source: string | undefined;
}

/** The other parts of a subvolume's filesystem that are mounted inside it. `sources` are paths on the same machine. */
export function mountedInside(
  subvolume: string,
  sources: readonly string[],
  mounts: readonly Mount[],
): MountedInside[] {
  const device = mountOf(subvolume, mounts)?.device;
  const placeOf = (path: string): string | undefined => {
    const mount = mountOf(path, mounts);
    return mount && mount.device === device ? join(mount.root, relative(mount.mountPoint, path)) : undefined;
  };
  const own = placeOf(subvolume);
  if (own === undefined) return [];
  const sourceAt = new Map(sources.map((source) => [placeOf(source), source]));
  const found: (MountedInside & { root: string })[] = [];
  for (const mount of mounts) {
    const { mountPoint: path, root } = mount;
    if (mount.device !== device || path === subvolume || !isWithin(path, subvolume)) continue;
    // It shows the subvolume itself, a part of it, or the whole pool.
    if (isWithin(root, own) || isWithin(own, root) || mountOf(path, mounts) !== mount) continue;
    if (!found.some((earlier) => isWithin(root, earlier.root))) found.push({ path, root, source: sourceAt.get(root) });
  }
  return found.map(({ path, source }) => ({ path, source }));
}
