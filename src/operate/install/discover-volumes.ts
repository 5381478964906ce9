import { join } from 'node:path';
import type { Place } from '../../hosts/host.js';
import { LocalHost } from '../../hosts/local/local-host.js';
import { readMounts } from '../../hosts/local/probe.js';
import { TOP_LEVEL_ID } from '../../native/subvolumes.js';
import { isSnapperName } from '../../series/layouts/snapper.js';

export interface Discovered {
  path: string;
  hasSnapper: boolean;
}

/** The live subvolumes that are mounted, and those directly under a mounted top level. Each appears once. */
export async function discoverVolumes(): Promise<Discovered[]> {
  const host = new LocalHost();
  const paths = [...new Set(readMounts().flatMap(({ type, mountPoint }) => (type === 'btrfs' ? mountPoint : [])))];
  const seen = new Set<string>();
  const found: Discovered[] = [];
  const holdsSnapper = async (folder: string): Promise<boolean> =>
    (await host.subvolumes(folder, 2)).some(({ name }) => isSnapperName(name));
  for (const path of paths) {
    const { subvolume, filesystemUuid }: Partial<Place> = await host.probe(path).catch(() => ({}));
    const key = `${filesystemUuid} ${subvolume?.id}`;
    if (!subvolume || subvolume.readOnly || subvolume.receivedUuid || seen.has(key) || path.endsWith('/.snapshots'))
      continue;
    seen.add(key);
    const children = subvolume.id === TOP_LEVEL_ID && path !== '/' ? await host.subvolumes(path, 1) : [];
    // A top level that holds subvolumes is a container for them, or a backup disk.
    if (children.length > 0) paths.push(...children.map(({ name }) => join(path, name)));
    else found.push({ path, hasSnapper: await holdsSnapper(join(path, '.snapshots')) });
  }
  return found;
}
