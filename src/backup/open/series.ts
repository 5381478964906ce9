import { join } from 'node:path';
import { failureOf } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { quote } from '../../base/text.js';
import { PRIVATE_FOLDER } from '../../hosts/host.js';
import { acquire } from '../../hosts/locks.js';
import type { TargetConfig } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import { parseLocation } from '../../plan/parse-location.js';
import { type Outstanding, readOutstanding } from '../../series/outstanding.js';
import { wrongOwner } from '../../series/ownership.js';
import { findRestoreBase } from '../../series/restore-base.js';
import type { Series } from '../../series/series.js';
import { SourceState } from '../../series/state.js';
import type { JobScope, SeriesRun } from '../series-run.js';

async function lockSeries({ job, context, cleanup }: JobScope, series: Series): Promise<void> {
  const { host, folder } = series.home;
  await host.prepareFolder(folder);
  const path = join(folder, PRIVATE_FOLDER, `${series.layout.key}.lock`);
  const lock = await acquire(() => host.tryLock(path), `the snapshots of ${quote(series.label)}`, job.wait, context);
  cleanup.add(() => lock.release());
}

function withLockedTargets({ job }: JobScope, series: Series, outstanding: Outstanding): TargetConfig[] {
  const { lockedTargets } = job;
  const configs = new Map(job.targets.map((config) => [locationText(config.location), config]));
  for (const [name, { locks = [] }] of Object.entries(outstanding)) {
    if (!lockedTargets || series.layout.naming.timeOf(name, undefined) === undefined) continue;
    for (const location of locks.map(parseLocation)) {
      // Whoever can write to the snapshot folder must not get a command run.
      if (location.kind !== 'shell' && !configs.has(locationText(location)))
        configs.set(locationText(location), { ...lockedTargets, location });
    }
  }
  return [...configs.values()];
}

/** Reads a series' snapshots and state. Writes nothing. */
export async function loadSeries(scope: JobScope, series: Series): Promise<SeriesRun> {
  const state = await SourceState.load(series, scope.context.log);
  const outstanding = await readOutstanding(series);
  const snapshots = await series.layout.list();
  const base = series.layout.own && (await findRestoreBase(series, snapshots));
  if (base) snapshots.unshift(base);
  const configs = withLockedTargets(scope, series, outstanding);
  return {
    ...scope,
    series,
    state,
    outstanding,
    snapshots,
    configs,
    targets: [],
    failedTransfers: [],
    failures: new Map(),
    estimates: new Map(),
  };
}

/** Loads a series for a run: locked unless the run is dry, cleared of leftovers, and checked to be this source's. */
export async function openSeries(scope: JobScope, series: Series): Promise<SeriesRun> {
  const { job, context } = scope;
  const { host, folder, source } = series;
  // The lock of the outermost series covers those nested in it, which can be more than a process may have open.
  if (!job.dryRun && !series.nestedIn) await lockSeries(scope, series);
  // Over ssh nothing marks a temporary snapshot as in use, so only a run that holds the lock may sweep.
  for (const directory of series.nestedIn || (job.dryRun && host.urlPrefix) ? [] : [folder, source.path]) {
    const failure = await failureOf(() => host.sweep(directory));
    if (failure) context.log.debug(`cannot remove leftovers in ${directory}: ${failure.message}`);
  }
  const run = await loadSeries(scope, series);
  const { data } = run.state;
  // A folder inside the source moves with it; one outside can be shared by mistake.
  if (
    data.source !== source.path &&
    !job.adopt &&
    !series.nestedIn &&
    !isWithin(folder, source.path) &&
    !isWithin(source.path, folder)
  ) {
    throw wrongOwner(series, { ...series.owner, source: data.source }, folder);
  }
  data.source = source.path;
  const origin = source.subvolume?.uuid;
  if (origin && !data.origins.includes(origin)) data.origins.push(origin);
  return run;
}
