import { join } from 'node:path';
import { SnapferryError } from '../base/errors.js';
import { quote } from '../base/text.js';
import type { Connections } from '../hosts/connections.js';
import type { TargetConfig } from '../plan/job.js';
import { makeTarget } from '../targets/make-target.js';
import { Catalog } from './catalog.js';

const SNAPSHOT_FOLDERS = ['.snapshots', 'snapshot', '.btrfs-backup-ng/snapshots'];

/** The catalog of a target or a snapshot folder, for reading. A source subvolume stands for its snapshot folder. */
export async function openCatalog(config: TargetConfig, connections: Connections): Promise<Catalog> {
  const { location } = config;
  const { log } = connections.context;
  const read = async (each: TargetConfig): Promise<Catalog> => {
    const target = await makeTarget(each, connections);
    if (!(await target.inspect()).exists)
      throw new SnapferryError('NOT_FOUND', `${quote(target.label)} does not exist`);
    const catalog = await Catalog.read(target, { depth: 2, mayGoByNames: true }, log);
    for (const { message } of catalog.claims.unreadable.values()) log.warning(`${message}, so it is ignored`);
    return catalog;
  };
  const catalog = await read(config);
  if (catalog.series.length > 0 || location.kind !== 'btrfs') return catalog;
  for (const folder of SNAPSHOT_FOLDERS) {
    const inner = await read({ ...config, location: { ...location, path: join(location.path, folder) } }).catch(
      () => undefined,
    );
    if (inner?.series.length) return inner;
  }
  return catalog;
}
