import { mapLimited, withCleanup } from '../base/async.js';
import type { Context } from '../base/context.js';
import { asError, cancelledError, failureOf, isOutOfSpace, usageError } from '../base/errors.js';
import { listSome, quote } from '../base/text.js';
import { type Connections, withConnections } from '../hosts/connections.js';
import type { Job } from '../plan/job.js';
import { locationText } from '../plan/location.js';
import { requireBtrfs } from '../plan/parse-location.js';
import { findNested } from '../series/nested/find.js';
import { updateOutstanding } from '../series/outstanding.js';
import { resolveSeries } from '../series/resolve.js';
import { foldersWithRestores, sweepRestoreBases } from '../series/restore-base.js';
import type { Series } from '../series/series.js';
import { inChainOrder } from './copy/chains.js';
import { type Expansion, expandJob } from './copy/expand.js';
import { goneSeriesOf, openSeries } from './open/series.js';
import { refuseSwapped } from './open/swapped.js';
import { allTargetsRefused, openTargets } from './open/targets.js';
import { planTargets } from './plan-targets.js';
import { pruneRestoreBase, pruneSource } from './prune/source.js';
import { pruneStore } from './prune/store.js';
import { pruneTarget } from './prune/target.js';
import { emptyReport, type RunReport } from './run-report.js';
import { pinAwaited, saveState, updateState } from './save-state.js';
import {
  fail,
  type JobScope,
  makeScope,
  type PlannedTarget,
  reportError,
  type SeriesRun,
  tryStep,
  warn,
} from './series-run.js';
import { takeSnapshots } from './snapshot/take.js';
import { checkRoom } from './transfer/room.js';
import { transfer } from './transfer/transfer.js';

async function finishSeries(run: SeriesRun, targets: readonly PlannedTarget[]): Promise<void> {
  const { job, context, series } = run;
  if (job.steps.transfer) await transfer(run, targets);
  updateState(run, targets);
  if (job.dryRun) run.state.pretendToSave();
  // If this fails, pruning keeps what the old state and the new one pin.
  let unsaved = job.dryRun ? undefined : await failureOf(() => saveState(run, targets));
  if (job.steps.prune && !context.signal.aborted && !allTargetsRefused(run)) {
    for (const planned of targets) await tryStep(run, planned.target.label, () => pruneTarget(run, planned));
    await tryStep(run, null, () => pruneSource(run));
    if (unsaved && isOutOfSpace(unsaved)) {
      await failureOf(() => series.host.awaitDeletions(series.folder, context.signal));
      unsaved = await failureOf(() => saveState(run, targets));
    }
    if (!unsaved && !job.dryRun) await failureOf(() => pruneRestoreBase(run));
  }
  if (unsaved && series.store) warn(run, `cannot pin the next parent in ${quote(series.label)}: ${unsaved.message}`);
  else if (unsaved) fail(run, null, unsaved);
}

/** One that cannot be opened is reported, and stops no other. */
async function openNested(outermost: SeriesRun, nested: readonly Series[]): Promise<SeriesRun[]> {
  const runs: SeriesRun[] = [];
  for (const series of nested) {
    const failure = await failureOf(async () => runs.push(await openSeries(outermost, series, outermost)));
    if (!failure) continue;
    reportError(outermost, outermost.series.label, null, failure);
    if (!series.isGone) outermost.leftOut.push({ path: series.nestedIn?.path ?? '', reason: 'failed' });
  }
  return runs;
}

async function openAll(scope: JobScope): Promise<SeriesRun[]> {
  const { job, report } = scope;
  const runs: SeriesRun[] = [];
  for (const series of await resolveSeries(job, scope.connections)) {
    await refuseSwapped(scope, series);
    const run = await openSeries(scope, series);
    const found = await findNested(series, job, scope.otherJobs);
    run.leftOut = found.leftOut;
    for (const { message, remedy } of found.warnings) warn(scope, `${message}. ${remedy}`);
    for (const error of found.errors) reportError(scope, series.label, null, error);
    runs.push(run, ...(await openNested(run, found.series)));
    for (const each of run.leftOut) report.left_out.push({ source: series.label, ...each });
  }
  return runs;
}

async function connect(run: SeriesRun): Promise<void> {
  const { job } = run;
  if (job.removeLocks && !job.dryRun && !run.series.store) {
    const labels = run.configs.map(({ location }) => locationText(location));
    run.outstanding = await updateOutstanding(run, run.outstanding, labels, [], run.context);
  }
  if (job.steps.transfer || job.steps.prune) await openTargets(run, job.dryRun ? 'guarded' : 'write');
  // A disk is enrolled before the first byte goes to it. A full source gets another try once it is pruned.
  const failure = job.dryRun || run.outermost ? undefined : await failureOf(() => run.state.save());
  if (failure && !isOutOfSpace(failure) && !run.series.store) fail(run, null, failure);
}

async function openGone([outermost]: readonly SeriesRun[]): Promise<SeriesRun[]> {
  if (!outermost || !(outermost.job.steps.transfer || outermost.job.steps.prune)) return [];
  const runs = await openNested(outermost, await goneSeriesOf(outermost));
  for (const run of runs) await connect(run);
  const paths = runs.map(({ series }) => quote(series.nestedIn?.path ?? ''));
  if (paths.length > 0 && !outermost.job.deleteGone)
    outermost.context.log.info(
      `Nested subvolumes that are gone keep their last backup until you use --delete-gone: ${listSome(paths)}`,
    );
  return runs;
}

async function runJob(scope: JobScope): Promise<void> {
  const { job, report } = scope;
  const live = await openAll(scope);
  for (const run of live) await connect(run);
  const runs = inChainOrder([...live, ...(await openGone(live))]);
  if (job.steps.snapshot && !scope.context.signal.aborted)
    await takeSnapshots(
      scope,
      live.filter((run) => !allTargetsRefused(run)),
    );
  const withoutSnapshot = new Set(runs.filter((run) => run.failures.has(null)));
  const plans = new Map<SeriesRun, PlannedTarget[]>();
  for (const run of runs) await tryStep(run, null, async () => plans.set(run, await planTargets(run)));
  for (const [run, targets] of plans) await pinAwaited(run, targets);
  await checkRoom([...plans].flatMap(([run, targets]) => targets.map((planned) => ({ run, planned }))));
  for (const run of runs) {
    const targets = plans.get(run);
    if (targets) await tryStep(run, null, () => finishSeries(run, targets));
    if (run.series.isGone) continue;
    if (run.configs.length === 0 && run.failures.size === 0) report.succeeded++;
    if (!withoutSnapshot.has(run))
      report.succeeded += run.targets.filter(({ target }) => !run.failures.has(target.label)).length;
  }
}

/** Names the stores inside a store that is pruned. They were not asked for, and may have policies of their own. */
function withoutInnerStores(
  scope: Pick<JobScope, 'job' | 'context' | 'report'>,
  { jobs, stores = [] }: Expansion,
): Job[] {
  const { job } = scope;
  if (job.targets.length > 0 || stores[0]?.path !== '' || jobs.length < 2) return jobs;
  const inner = listSome(stores.slice(1).map(({ path }) => quote(path)));
  warn(scope, `${quote(locationText(job.source))} is a store itself, so the stores inside it are not pruned: ${inner}`);
  return jobs.slice(0, 1);
}

async function runGuarded(given: Job, all: readonly Job[], connections: Connections, report: RunReport): Promise<void> {
  const { context } = connections;
  const shared = { otherJobs: all.filter((other) => other !== given), context, connections, report };
  const guarded = async (job: Job, work: (scope: JobScope) => Promise<void>): Promise<void> => {
    try {
      if (context.signal.aborted) throw cancelledError();
      await withCleanup((cleanup) => work(makeScope({ ...shared, job, cleanup })));
    } catch (thrown) {
      reportError(shared, locationText(job.source), null, asError(thrown));
    }
  };
  const { steps, layout, targets, storeRetention: policy } = given;
  if (layout === 'store' && !steps.prune && !steps.transfer) return;
  let jobs: Job[] = [];
  await guarded(given, async (scope) => {
    for (const warning of given.warnings) warn(scope, warning);
    const isSource = layout !== 'store' && (steps.snapshot || !(steps.transfer || steps.prune));
    const expansion = isSource ? { jobs: [given], unreadable: [] } : await expandJob(given, connections);
    for (const { source, error } of expansion.unreadable) reportError(scope, source, null, error.within(source));
    if (expansion.stores && given.mayBeStore && targets.length === 0 && !(policy && steps.prune))
      throw usageError(
        `${quote(locationText(given.source))} holds backups, and ${steps.transfer ? 'no target' : 'no policy'} was given`,
        steps.transfer ? 'Name where to copy them.' : 'Say what to keep with --keep-backups or -n.',
      );
    jobs = withoutInnerStores(scope, expansion);
  });
  for (const job of jobs) {
    if (job.layout !== 'store' || targets.length > 0) await guarded(job, runJob);
    // The targets' locks are let go first, so that two copies in opposite directions cannot wait for each other.
    if (job.layout === 'store' && policy && steps.prune) await guarded(job, (scope) => pruneStore(scope, policy));
  }
}

/** Runs jobs side by side, and then the copies in turn. Failures are in the report, and one job's stops no other. */
export async function runJobs(jobs: readonly Job[], parallel: number, context: Context): Promise<RunReport> {
  for (const { source, steps, layout } of jobs) if (steps.snapshot && layout !== 'store') requireBtrfs(source);
  return withConnections(context, async (connections) => {
    const report = emptyReport(jobs.some((job) => job.dryRun));
    const runOne = (job: Job): Promise<void> => runGuarded(job, jobs, connections, report);
    const isCopy = ({ layout }: Job): boolean => layout === 'store';
    await mapLimited(
      jobs.filter((job) => !isCopy(job)),
      parallel,
      runOne,
    );
    // A store may be the target of another job, and is then copied with what that one has brought.
    await mapLimited(jobs.filter(isCopy), 1, runOne);
    const pruning = jobs.filter(({ steps, dryRun }) => steps.prune && !dryRun);
    if (pruning.length > 0) await sweepRestoreBases(foldersWithRestores(pruning), context.log);
    return report;
  });
}
