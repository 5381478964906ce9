import { SnapferryError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { type Backup, copiesAmong, type Holdings } from '../../plan/transfers.js';
import type { SeriesSnapshot } from '../../series/layouts/layout.js';
import type { Series } from '../../series/series.js';
import type { OpenTarget, PlannedTarget, SeriesRun } from '../series-run.js';

// An archive's stream was made once, on one parent. So a copy from archives cannot choose parents, and follows the chains.

export const isFromArchives = ({ store }: Series): boolean => store?.catalog.target.isChained === true;

/** The same snapshots, each after the one that it builds on. With `all`, also the links between them that `isThere` denies. */
function withLinks(
  wanted: readonly SeriesSnapshot[],
  all: readonly SeriesSnapshot[],
  isThere: (link: SeriesSnapshot) => boolean,
): SeriesSnapshot[] {
  const byName = new Map(all.map((snapshot) => [snapshot.name, snapshot]));
  const ordered = new Set<SeriesSnapshot>();
  for (const snapshot of wanted) {
    const chain = new Set<SeriesSnapshot>();
    let link: SeriesSnapshot | undefined = snapshot;
    for (; link && !ordered.has(link) && !chain.has(link) && !isThere(link); link = byName.get(link.needs ?? ''))
      chain.add(link);
    for (const each of [...chain].reverse()) ordered.add(each);
  }
  return [...ordered];
}

export const inSendingOrder = ({ series, snapshots }: SeriesRun): SeriesSnapshot[] =>
  isFromArchives(series) ? withLinks(snapshots, snapshots, () => false) : snapshots;

/** The archives of this series that another series builds on, and that the target still needs for that. */
export function linksOfOtherSeries(
  { series, snapshots, shared }: SeriesRun,
  { catalog: target }: OpenTarget,
): SeriesSnapshot[] {
  const from = series.store?.catalog;
  if (!from?.target.isChained) return [];
  const isStillToCome = (dependent: Backup): boolean => {
    const other = from.seriesOf(dependent);
    if (!other || other.key === series.layout.key || !shared.runs.some((run) => run.series.layout.key === other.key))
      return false;
    const later = other.entries.slice(other.entries.findIndex(({ name }) => name === dependent.name));
    return later.every(({ lineage }) => target.backupsOf(lineage).length === 0);
  };
  return snapshots.filter((snapshot) => from.dependentsOf(snapshot).some(isStillToCome));
}

/** What must be sent for `missing` to arrive, in that order. */
export function completeChains(
  run: SeriesRun,
  open: OpenTarget,
  holdings: Holdings<SeriesSnapshot>,
  missing: SeriesSnapshot[],
): SeriesSnapshot[] {
  if (!isFromArchives(run.series)) return missing;
  const needed = new Set(
    withLinks([...missing, ...linksOfOtherSeries(run, open)], run.snapshots, (link) => holdings.has(link)),
  );
  return inSendingOrder(run).filter((snapshot) => needed.has(snapshot));
}

/** Gives each missing archive its one possible parent, which may be of another series. */
export function fixParents({ series, snapshots }: SeriesRun, planned: PlannedTarget): void {
  const byName = new Map(snapshots.map((snapshot) => [snapshot.name, snapshot]));
  for (const snapshot of planned.missing) {
    const link = series.store?.catalog.named(snapshot.needs ?? '');
    let parent = link && byName.get(link.name);
    if (link && !parent) {
      const { name, lineage, time = 0 } = link;
      parent = { name, path: name, time, lineage, sendable: false };
      const promised = copiesAmong([planned.promised.get(name) ?? []].flat(), lineage);
      planned.holdings.borrow(parent, [...planned.catalog.backupsOf(lineage), ...promised]);
      planned.borrowed.add(parent);
    }
    planned.relatives.set(snapshot, parent ? [parent] : []);
  }
}

/** Why an archive cannot be sent to this target now, if so. */
export function brokenChainOf(planned: PlannedTarget, snapshot: SeriesSnapshot): SnapferryError | undefined {
  if (snapshot.needs === undefined) return undefined;
  const [parent] = planned.relatives.get(snapshot) ?? [];
  const isHeld = parent && planned.holdings.has(parent);
  if (isHeld && !planned.damaged.has(parent)) return undefined;
  const state = isHeld ? 'is damaged there' : parent ? 'has not arrived there' : 'is missing';
  return new SnapferryError('UNREADABLE', `it builds on ${quote(snapshot.needs)}, which ${state}`);
}

/** Puts each series after those that its archives build on, and a nested one after its outermost. */
export function inChainOrder(runs: readonly SeriesRun[]): SeriesRun[] {
  const byKey = new Map(runs.map((run) => [run.series.layout.key, run]));
  const [begun, ordered] = [new Set<SeriesRun>(), [] as SeriesRun[]];
  const add = (run: SeriesRun | undefined): void => {
    if (!run || begun.has(run)) return;
    begun.add(run);
    add(run.outermost);
    const from = run.series.store?.catalog;
    for (const { needs } of from?.target.isChained ? run.snapshots : []) {
      const link = from?.named(needs ?? '');
      add(link && byKey.get(from?.seriesOf(link)?.key ?? ''));
    }
    ordered.push(run);
  };
  for (const run of runs) add(run);
  return ordered;
}
