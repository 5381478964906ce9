import { dirname, join } from 'node:path';
import { PRIVATE_FOLDER } from '../hosts/host.js';
import { identityOf, isIntact } from '../plan/identity.js';
import type { SeriesSnapshot } from './layouts/layout.js';
import type { Series } from './series.js';
import type { SourceState } from './state.js';

/** A restore keeps the copy that it received beside the new subvolume, under this prefix. */
export const RESTORE_BASE_PREFIX = 'restored-';

function baseFolder({ source, nestedIn }: Series): string {
  const outermost = nestedIn ? source.path.slice(0, -nestedIn.path.length - 1) : source.path;
  return join(dirname(outermost), PRIVATE_FOLDER);
}

/** The read-only subvolume that the source was made from. A target that has it can take the first backup as an incremental. */
export async function findRestoreBase(
  series: Series,
  snapshots: readonly SeriesSnapshot[],
): Promise<SeriesSnapshot | undefined> {
  const uuid = series.source.subvolume?.parentUuid;
  if (!uuid || snapshots.some(({ lineage }) => lineage.uuid === uuid)) return undefined;
  // It only saves a full send, so not being allowed to look is no failure.
  const beside = await series.host.subvolumes(baseFolder(series), 1).catch(() => []);
  const found = beside.find((each) => each.uuid === uuid);
  const base = found
    ? { path: join(baseFolder(series), found.name), lineage: found }
    : await series.host.findByUuid(series.source.path, uuid).catch(() => undefined);
  if (
    !base ||
    !isIntact(base.lineage) ||
    snapshots.some(({ lineage }) => identityOf(lineage) === identityOf(base.lineage))
  )
    return undefined;
  return { ...base, name: 'the restored backup', time: 0, isUndated: true, sendable: false };
}

/** Deletes a restore's copy once every target has something newer. */
export async function dropRestoreBase(
  series: Series,
  snapshots: readonly SeriesSnapshot[],
  state: SourceState,
): Promise<void> {
  const [base, ...own] = snapshots;
  const pins = state.pins();
  if (!base?.path.startsWith(join(baseFolder(series), RESTORE_BASE_PREFIX)) || pins.has(identityOf(base.lineage)))
    return;
  if (!own.some(({ lineage }) => pins.has(identityOf(lineage)))) return;
  await series.host.deleteSubvolume(base.path);
  await series.host.removeFiles([baseFolder(series)]);
}
