import { mapLimited, withCleanup } from '../base/async.js';
import type { Context } from '../base/context.js';
import { asError, cancelledError, failureOf } from '../base/errors.js';
import { type Connections, withConnections } from '../hosts/connections.js';
import { identityOf } from '../plan/identity.js';
import type { Job } from '../plan/job.js';
import { locationText } from '../plan/location.js';
import { findNested } from '../series/nested.js';
import { updateOutstanding } from '../series/outstanding.js';
import { resolveSeries } from '../series/resolve.js';
import { dropRestoreBase } from '../series/restore-base.js';
import { rehearseTransfers } from './estimate/dry-run.js';
import { openSeries } from './open/series.js';
import { allTargetsRefused, openTargets } from './open/targets.js';
import { warnOfWeakVerification } from './open/verify-limits.js';
import { planTargets } from './plan-targets.js';
import { pruneSource, pruneTarget } from './prune.js';
import { emptyReport, type RunReport } from './run-report.js';
import { type JobScope, type PlannedTarget, reportError, type SeriesRun, tryStep, warn } from './series-run.js';
import { takeSnapshots } from './snapshot/take.js';
import { deliver } from './transfer/deliver.js';
import { checkRoom } from './transfer/room.js';

async function transfer(run: SeriesRun, targets: readonly PlannedTarget[]): Promise<void> {
  await checkRoom(targets.map((planned) => ({ run, planned })));
  const ready = targets.filter(({ room }) => room !== 'lacking');
  for (const planned of ready) {
    const { label } = planned.target;
    if (planned.missing.length > 0) warnOfWeakVerification(run, planned);
    else if (!run.failures.has(label) && !run.failures.has(null)) run.context.log.info(`${label} is up to date`);
    if (run.job.dryRun) await tryStep(run, label, () => rehearseTransfers(run, planned));
  }
  if (!run.job.dryRun) await deliver(run, ready);
}

/** Moves each reached disk's pin to the newest snapshot it holds. The pins of disks that are away stay. */
function updateState(run: SeriesRun, targets: readonly PlannedTarget[]): void {
  const { state, failures, job } = run;
  const time = new Date().toISOString();
  for (const { target, identity, holdings, corrected } of targets) {
    const disk = state.disk(target.label, identity);
    const newest = holdings.newest();
    disk.pin = newest && {
      name: newest.name,
      uuid: identityOf(newest.lineage),
      time: new Date(newest.time).toISOString(),
    };
    disk.corrected = disk.pin && corrected?.has(disk.pin.uuid) ? disk.pin.uuid : undefined;
    if (!job.steps.transfer || failures.has(target.label)) continue;
    disk.lastSuccess = time;
    state.target(target.label).lastError = undefined;
  }
  if (job.steps.snapshot) state.data.lastError = undefined;
  for (const [label, { message }] of failures)
    (label === null ? state.data : state.target(label)).lastError = { time, message };
}

async function saveState(run: SeriesRun, targets: readonly PlannedTarget[]): Promise<void> {
  const { series, job } = run;
  await run.state.save();
  if (series.home.host !== series.host) return;
  await series.layout.keepPins?.(run.snapshots, new Set([...run.state.pins().keys(), ...unfinishedIdentities(run)]));
  if (!series.layout.own) return;
  const tried = (label: string): boolean =>
    !run.failures.has(label) || run.failedTransfers.some(({ target }) => target === label);
  const settled = job.steps.transfer ? targets.map(({ target }) => target.label).filter(tried) : [];
  run.outstanding = await updateOutstanding(series, run.outstanding, settled, run.failedTransfers, {
    signal: AbortSignal.timeout(10_000),
  });
}

/** A checkpoint is of use only while the very same snapshot exists. */
function unfinishedIdentities({ snapshots, failedTransfers }: SeriesRun): string[] {
  const names = new Set(failedTransfers.map(({ snapshot }) => snapshot));
  return snapshots.filter(({ name }) => names.has(name)).map(({ lineage }) => identityOf(lineage));
}

async function finishSeries(run: SeriesRun, targets: readonly PlannedTarget[]): Promise<void> {
  const { job, context } = run;
  if (job.steps.transfer) await transfer(run, targets);
  updateState(run, targets);
  // Nothing is pruned on the strength of pins that are not on disk.
  const saved = job.dryRun || (await tryStep(run, null, () => saveState(run, targets)));
  if (!job.steps.prune || context.signal.aborted || allTargetsRefused(run)) return;
  for (const planned of targets) await tryStep(run, planned.target.label, () => pruneTarget(run, planned));
  if (saved) await tryStep(run, null, () => pruneSource(run));
  if (saved && !job.dryRun) await failureOf(() => dropRestoreBase(run.series, run.snapshots, run.state));
}

async function openAll(scope: JobScope, otherSources: readonly string[]): Promise<SeriesRun[]> {
  const runs: SeriesRun[] = [];
  for (const outermost of await resolveSeries(scope.job, scope.connections)) {
    runs.push(await openSeries(scope, outermost));
    const { series, errors, warning } = await findNested(outermost, scope.job, otherSources);
    if (warning) warn(scope, warning);
    for (const each of series)
      await failureOf(async () => runs.push(await openSeries(scope, each))).then(
        (error) => error && errors.push(error),
      );
    for (const error of errors) reportError(scope, outermost.label, null, error);
  }
  return runs;
}

async function runJob(scope: JobScope, otherSources: readonly string[]): Promise<void> {
  const { job, report } = scope;
  const runs = await openAll(scope, otherSources);
  for (const run of runs) {
    if (job.removeLocks && !job.dryRun) {
      const labels = run.configs.map(({ location }) => locationText(location));
      run.outstanding = await updateOutstanding(run.series, run.outstanding, labels, [], scope.context);
    }
    if (job.steps.transfer || job.steps.prune) await openTargets(run, job.dryRun ? 'guarded' : 'write');
    // A disk is enrolled before the first byte goes to it.
    if (!job.dryRun) await tryStep(run, null, () => run.state.save());
  }
  if (job.steps.snapshot && !scope.context.signal.aborted)
    await takeSnapshots(
      scope,
      runs.filter((run) => !allTargetsRefused(run)),
    );
  const withoutSnapshot = new Set(runs.filter((run) => run.failures.has(null)));
  const plans = new Map<SeriesRun, PlannedTarget[]>();
  for (const run of runs) await tryStep(run, null, async () => plans.set(run, await planTargets(run)));
  await checkRoom([...plans].flatMap(([run, targets]) => targets.map((planned) => ({ run, planned }))));
  for (const run of runs) {
    const targets = plans.get(run);
    if (targets) await tryStep(run, null, () => finishSeries(run, targets));
    if (run.configs.length === 0 && run.failures.size === 0) report.succeeded++;
    if (!withoutSnapshot.has(run))
      report.succeeded += run.targets.filter(({ target }) => !run.failures.has(target.label)).length;
  }
}

async function runGuarded(job: Job, jobs: readonly Job[], connections: Connections, report: RunReport): Promise<void> {
  const { context } = connections;
  const otherSources = jobs.filter((other) => other !== job).map(({ source }) => locationText(source));
  try {
    if (context.signal.aborted) throw cancelledError();
    await withCleanup((cleanup) => runJob({ job, context, connections, report, cleanup }, otherSources));
  } catch (thrown) {
    reportError({ context, report }, locationText(job.source), null, asError(thrown));
  }
}

/** Runs jobs side by side. Failures are in the report, and one job's stops no other. */
export function runJobs(jobs: readonly Job[], parallel: number, context: Context): Promise<RunReport> {
  return withConnections(context, async (connections) => {
    const report = emptyReport(jobs.some((job) => job.dryRun));
    await mapLimited(jobs, parallel, (job) => runGuarded(job, jobs, connections, report));
    return report;
  });
}
