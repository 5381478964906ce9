import { realpathSync } from 'node:fs';
import { join } from 'node:path';
import type { Cleanup } from '../../base/async.js';
import { SnapferryError } from '../../base/errors.js';
import { openByUuid } from '../../native/recovery.js';
import { nestedSubvolumes, subvolumeInfo, TOP_LEVEL_ID } from '../../native/subvolumes.js';
import type { LocatedSubvolume } from '../host.js';
import { pathsOnFilesystemOf } from '../mount-table.js';
import { closeLater, holdSubvolume, withDirectory } from './descriptors.js';
import { readMounts } from './probe.js';

/** With a UUID after it, this names a subvolume that no path leads to. No file can have such a path. */
const BY_UUID = '/dev/null/by-uuid/';

export function listAllSubvolumes(near: string): Promise<LocatedSubvolume[]> {
  const pathOf = pathsOnFilesystemOf(realpathSync(near), readMounts());
  return withDirectory(near, (fd) => {
    const found: LocatedSubvolume[] = [];
    const waiting = [{ id: TOP_LEVEL_ID, place: '/' }];
    for (const outer of waiting) {
      for (const lineage of nestedSubvolumes(fd, outer.id)) {
        const place = join(outer.place, lineage.name);
        // A name that is not UTF-8 has lost its bytes on the way here.
        const path = place.includes('\uFFFD') ? undefined : pathOf(place);
        found.push({ path: path ?? BY_UUID + lineage.uuid, lineage });
        waiting.push({ id: lineage.id, place });
      }
    }
    return found;
  });
}

export const isUnmounted = (path: string): boolean => path.startsWith(BY_UUID);

/** Opens a subvolume by the path that the listing gave it. `near` is on its filesystem. */
export function holdLocated(path: string, near: number, cleanup: Cleanup): number {
  if (!isUnmounted(path)) return holdSubvolume(path, cleanup);
  const uuid = path.slice(BY_UUID.length);
  const opened = openByUuid(near, uuid).map((fd) => closeLater(fd, cleanup));
  const fd = opened.find((each) => subvolumeInfo(each).uuid === uuid);
  if (fd === undefined) throw new SnapferryError('PARENT_MISSING', `the subvolume ${uuid} cannot be opened`);
  return fd;
}
