import { dirname, join, relative } from 'node:path';
import { isWithin } from '../../base/paths.js';
import { shellQuote as q } from '../../base/text.js';
import type { Mount } from '../mount-table.js';

/**
 * btrfs receive takes the mount point for the root of a subvolume, and looks for the parent from there. Through a bind
 * mount of a plain directory, it must be shown a root: a real one further down, or a folder with a symlink at the place
 * that the mount has in its subvolume.
 */
export type ReceiveView = { root: string } | { place: string; mountPoint: string };

/** Inside a staging folder that serves as such a root, this is where the subvolume goes. */
export const INNER_STAGING = '.snapferry-receiving';

/** `directory` and `subvolumes` are paths from the top-level subvolume. Undefined where the mount will do. */
export function viewFor(directory: string, mount: Mount, subvolumes: readonly string[]): ReceiveView | undefined {
  const roots = ['/', ...subvolumes];
  if (roots.includes(mount.root)) return undefined;
  const enclosing = roots
    .filter((root) => isWithin(directory, root))
    .reduce((one, other) => (other.length > one.length ? other : one));
  return isWithin(enclosing, mount.root)
    ? { root: join(mount.mountPoint, relative(mount.root, enclosing)) }
    : { place: relative(enclosing, mount.root), mountPoint: mount.mountPoint };
}

/** What prepares the new folder `staging`, the arguments for btrfs receive, and the folder that it receives into. */
export function receiveThrough(
  view: ReceiveView | undefined,
  staging: string,
): { prepare: string; args: string; into: string } {
  if (!view) return { prepare: '', args: q(staging), into: staging };
  if ('root' in view) return { prepare: '', args: `-m ${q(view.root)} ${q(staging)}`, into: staging };
  const [link, into] = [join(staging, view.place), join(staging, INNER_STAGING)];
  return {
    prepare: `mkdir -p ${q(dirname(link))} ${q(into)}; ln -s ${q(view.mountPoint)} ${q(link)}`,
    args: `-m ${q(staging)} ${q(into)}`,
    into,
  };
}
