import { mapLimited, withCleanup } from '../base/async.js';
import type { Context } from '../base/context.js';
import { asError, cancelledError, usageError } from '../base/errors.js';
import { listSome, quote } from '../base/text.js';
import { type Connections, withConnections } from '../hosts/connections.js';
import type { Job } from '../plan/job.js';
import { locationText } from '../plan/location.js';
import { requireBtrfs } from '../plan/parse-location.js';
import { foldersWithRestores, sweepRestoreBases } from '../series/restore-base.js';
import { type Expansion, expandJob } from './copy/expand.js';
import { pruneStore } from './prune/store.js';
import { runJob } from './run.js';
import { emptyReport, type RunReport } from './run-report.js';
import { type JobScope, makeScope, reportError, warn } from './series-run.js';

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
