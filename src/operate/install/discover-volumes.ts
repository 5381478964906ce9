import { join } from 'node:path';
import { type Context, SILENT } from '../../base/context.js';
import { Connections } from '../../hosts/connections.js';
import type { Place } from '../../hosts/host.js';
import { readMounts } from '../../hosts/local/probe.js';
import { TOP_LEVEL_ID } from '../../native/subvolumes.js';
import { DEFAULT_TARGET } from '../../plan/job.js';
import { isSnapperName } from '../../series/layouts/snapper.js';
import { findStores, hasOtherFolders, holdsBackups } from '../../series/store/find-stores.js';

export interface Discovered {
  path: string;
  hasSnapper: boolean;
  /** It is there to hold backups. */
  isStore: boolean;
}

async function isForBackups(path: string, isTopLevel: boolean, connections: Connections): Promise<boolean> {
  if (path === '/') return false;
  const found = await findStores({ ...DEFAULT_TARGET, location: { kind: 'btrfs', path } }, connections).catch(() => []);
  const stores = found.filter(
    ({ catalog }) => catalog && holdsBackups(catalog) && !catalog.target.label.endsWith('/.snapshots'),
  );
  return stores.length > 0 && (isTopLevel || !(await hasOtherFolders(connections.local, path, stores)));
}

/** The live subvolumes that are mounted, and those directly under a mounted top level. Each appears once. */
export async function discoverVolumes(context: Context): Promise<Discovered[]> {
  const connections = new Connections({ ...context, log: SILENT });
  const host = connections.local;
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
    else {
      const isStore = await isForBackups(path, subvolume.id === TOP_LEVEL_ID, connections);
      found.push({ path, isStore, hasSnapper: !isStore && (await holdsSnapper(join(path, '.snapshots'))) });
    }
  }
  return found;
}
