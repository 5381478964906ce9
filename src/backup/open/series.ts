import { cached } from '../../base/collections.js';
import { failureOf, isInterruption, SnapferryError } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { quote } from '../../base/text.js';
import { acquire } from '../../hosts/locks.js';
import type { TargetConfig } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import { DEFAULT_TIMESTAMP_FORMAT } from '../../plan/names.js';
import { Catalog } from '../../series/catalog.js';
import { rulesOf } from '../../series/excluded/rules.js';
import { findGone } from '../../series/nested/gone.js';
import { readOutstanding, waitingTargets } from '../../series/outstanding.js';
import { requireFolderOwner } from '../../series/ownership.js';
import type { Series } from '../../series/series.js';
import { homeHere, lockPathOf, SourceState } from '../../series/state.js';
import { BtrfsFolder } from '../../targets/btrfs-folder.js';
import type { JobScope, SeriesRun } from '../series-run.js';
import { checkFileRules } from '../snapshot/filter.js';
import { claimantOf, namingOf } from '../source-past.js';

async function lockSeries(scope: JobScope, series: Series): Promise<void> {
  const { job, context, cleanup } = scope;
  const { host, folder } = series.home;
  const { source, label } = series;
  const path = lockPathOf(folder, series.layout.key);
  const failure = await failureOf(async () => {
    await host.prepareFolder(folder);
    const lock = await acquire(
      () => host.tryLock(path),
      `the ${series.store ? 'backups in' : 'snapshots of'} ${quote(label)}`,
      job.wait,
      context,
    );
    cleanup.add(() => lock.release());
  });
  // A store that cannot be written, as on a full disk, is copied without pins.
  if (failure && series.store && folder === series.folder && failure.code !== 'LOCKED' && !isInterruption(failure)) {
    for (const each of [series, ...series.store.nested]) each.home = homeHere(host.urlPrefix + folder);
    return lockSeries(scope, series);
  }
  if (failure && failure.code !== 'LOCKED' && source.subvolume?.readOnly && isWithin(folder, source.path)) {
    throw new SnapferryError(
      failure.code,
      `the source ${quote(label)} is read-only, so its snapshots cannot be kept in it`,
      {
        hint: 'Name a folder outside it, on the same filesystem, with --snapshot-folder.',
      },
    );
  }
  if (failure) throw failure;
}

function withLockedTargets(run: Pick<SeriesRun, 'job' | 'series' | 'snapshots' | 'outstanding'>): TargetConfig[] {
  const { lockedTargets, targets } = run.job;
  const configs = new Map(targets.map((config) => [locationText(config.location), config]));
  if (!lockedTargets) return [...configs.values()];
  const waiting = waitingTargets(run, run.outstanding, [...configs.keys()]);
  return [...configs.values(), ...waiting.map((location) => ({ ...lockedTargets, location }))];
}

/** Reads a series' snapshots and state. Writes nothing. */
export async function loadSeries(scope: JobScope, series: Series, outermost?: SeriesRun): Promise<SeriesRun> {
  const { context, shared } = scope;
  const { host, layout, owner } = series;
  // Where snapshots are copied from their own folder, the pins must be those that their source sees.
  const holdsBackups =
    series.store &&
    (series.store.claim || series.store.catalog.entriesOf(layout.key).every(({ lineage }) => lineage.receivedUuid));
  const state = await (holdsBackups ? SourceState.loadForCopy : SourceState.load)(
    series.home,
    layout.key,
    owner.source,
    context.log,
  );
  const outstanding = series.store ? {} : (outermost?.outstanding ?? (await readOutstanding(series)));
  const read = (): Promise<Catalog<BtrfsFolder>> =>
    Catalog.read(new BtrfsFolder(host, series.folder), { depth: 1, naming: namingOf({ series, state }) }, context.log);
  const folder = series.store?.catalog ?? (layout.own && (await cached(shared.folders, series.folder, read)));
  const snapshots = await layout.list({
    filesystem: owner.filesystem,
    entries: folder?.entriesOf(layout.key) ?? [],
    rules: rulesOf(series, scope.job)?.digest,
    log: context.log,
  });
  const loaded = { ...scope, series, outermost, state, outstanding, folder, snapshots };
  const fresh = { leftOut: [], targets: [], failedTransfers: [], failures: new Map(), estimates: new Map() };
  const run = { ...loaded, ...fresh, configs: withLockedTargets(loaded) };
  shared.runs.push(run);
  return run;
}

/** After the state was lost or rolled back, the records still say which subvolumes have been the source. */
async function recoverOrigins({ series, state, snapshots, folder, context }: SeriesRun): Promise<void> {
  const strangers = snapshots.filter(({ lineage }) => !lineage.receivedUuid && !state.isTakenOfSource(lineage));
  for (const [origin, { lineage }] of new Map(strangers.map((each) => [each.lineage.parentUuid, each]))) {
    const source = (await folder?.readRecordOf(lineage, context.log))?.source;
    if (source?.path === series.source.path && source.subvolume === origin) state.addOrigin(origin);
  }
}

/** Loads a series for a run: locked unless the run is dry, cleared of leftovers, and checked to be this source's. */
export async function openSeries(scope: JobScope, series: Series, outermost?: SeriesRun): Promise<SeriesRun> {
  const { job, context } = scope;
  const { host, folder, source } = series;
  if (!series.nestedIn) await checkFileRules(scope, series);
  // The lock of the outermost series covers those nested in it, which can be more than a process may have open.
  if (!job.dryRun && !series.nestedIn) await lockSeries(scope, series);
  if (series.store) return loadSeries(scope, series, outermost);
  // Over ssh nothing marks a temporary snapshot as in use, so only a run that holds the lock may sweep.
  for (const directory of series.nestedIn || (job.dryRun && host.urlPrefix) ? [] : [folder, source.path]) {
    const failure = await failureOf(() => host.sweep(directory));
    if (failure) context.log.debug(`cannot remove leftovers in ${directory}: ${failure.message}`);
  }
  const run = await loadSeries(scope, series, outermost);
  const { data } = run.state;
  // A folder inside the source moves with it; one outside can be shared by mistake.
  const isApart = !series.nestedIn && !isWithin(folder, source.path) && !isWithin(source.path, folder);
  if (data.source !== source.path && isApart && !job.adopt) await requireFolderOwner(claimantOf(run));
  data.source = source.path;
  data.nestedIn = series.nestedIn;
  const formats = namingOf(run)?.formats.filter((format) => format !== DEFAULT_TIMESTAMP_FORMAT) ?? [];
  data.formats = formats.length > 0 && !series.nestedIn ? formats : undefined;
  if (source.subvolume) run.state.addOrigin(source.subvolume.uuid);
  await recoverOrigins(run);
  return run;
}

/** The series of a recursive job whose subvolumes no longer exist. Those at its targets are found once these are open. */
export async function goneSeriesOf(outermost: SeriesRun): Promise<Series[]> {
  const { job, series, folder, targets, shared, context } = outermost;
  if (!job.recursive || !folder || series.store) return [];
  const present = new Set(shared.runs.map((run) => run.series.layout.key));
  return findGone(series, present, { folder, targets: targets.map(({ catalog }) => catalog) }, context.log);
}
