import { join, relative } from 'node:path';
import type { Logger } from '../../base/context.js';
import { isInnerPath } from '../../base/paths.js';
import { nestedStem, seriesKey } from '../../plan/names.js';
import type { Shelf } from '../../targets/target.js';
import type { Catalog } from '../catalog.js';
import { isNestedIn } from '../claims.js';
import type { Series } from '../series.js';
import { keyOfStateFile, SourceState } from '../state.js';
import { makeNestedSeries } from './find.js';
import { nestedPrefix } from './names.js';

/**
 * The series of nested subvolumes that were deleted or renamed. The snapshot `folder` and the `targets` know of them.
 * `present` has the keys of those that the run has found.
 */
export async function findGone(
  outermost: Series,
  present: ReadonlySet<string>,
  { folder, targets }: { folder: Catalog<Shelf>; targets: readonly Catalog[] },
  log: Logger,
): Promise<Series[]> {
  const { host, source, home, layout } = outermost;
  const { own } = layout;
  if (!own) return [];
  const stem = seriesKey(nestedStem(own.prefix));
  const paths = new Map<string, string>();
  const isNew = (key: string): boolean => key.startsWith(stem) && !present.has(key) && !paths.has(key);
  const consider = (key: string, path: string): void => {
    // Another job may have a prefix that only looks like ours.
    if (isInnerPath(path) && key === seriesKey(nestedPrefix(own.prefix, path))) paths.set(key, path);
  };
  for (const { claims } of targets)
    for (const [key, { nestedIn }] of claims.sound)
      if (isNew(key) && nestedIn?.prefix === own.prefix) consider(key, nestedIn.path);
  for (const key of [...folder.files].flatMap((file) => keyOfStateFile(file) ?? []).filter(isNew)) {
    const { nestedIn, source: path } = (await SourceState.load(home, key, '', log)).data;
    if (!isNestedIn(nestedIn)) consider(key, relative(source.path, path || source.path));
    else if (nestedIn.prefix === own.prefix) consider(key, nestedIn.path);
  }

  const gone: Series[] = [];
  for (const path of [...paths.values()].sort()) {
    const wanted = join(source.path, path);
    const place = await host.probe(wanted).catch(() => undefined);
    // One that is only excluded, or hidden by a mount, is left alone.
    const isHidden = place?.path === wanted && (place.subvolume || place.mountPoint !== source.mountPoint);
    if (!place || isHidden) continue;
    const nowhere = { ...source, path: wanted, exists: false, subvolume: undefined };
    gone.push({ ...(await makeNestedSeries(outermost, own, nowhere, path)), isGone: true });
  }
  return gone;
}
