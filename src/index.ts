import { estimateTransfers } from './backup/estimate/estimate.js';
import { type EstimateReport, estimateReport } from './backup/estimate/report.js';
import type { RunHooks } from './backup/hooks/around-run.js';
import { runJobs } from './backup/jobs.js';
import type { RunReport } from './backup/run-report.js';
import { type Context, type Logger, type Progress, SILENT } from './base/context.js';
import { asError, SnapferryError, usageError } from './base/errors.js';
import { type JobFlags, jobFromFlags, type ReadFlags, targetFromFlags } from './config/flags.js';
import { FLOOR, requireKernel } from './native/kernel.js';
import { type ListReport, listLocations } from './recover/list.js';
import { type RestoreReport, restoreBackup } from './recover/restore/restore.js';
import type { RestoreRequest } from './recover/restore/restoring.js';

// Thin wrappers round the functions that the command line calls. Options are its flags in camel case,
// and results are its JSON.

export { type ErrorCode, SnapferryError } from './base/errors.js';
export { parsePolicy } from './config/policy.js';
export type { RetentionPolicy } from './plan/retention.js';
export type { EstimateReport, ListReport, Logger, Progress, RestoreReport, RunReport };

export interface Hooks {
  /** Stops the work in good order. */
  signal?: AbortSignal;
  onProgress?: (progress: Progress) => void;
  log?: Partial<Logger>;
}

export type RunOptions = { source: string; targets?: string[] } & JobFlags & RunHooks & Hooks;
export type CopyOptions = { from: string; to: string[]; prefix?: string } & JobFlags & RunHooks & Hooks;
export type EstimateOptions = { source: string; target: string } & JobFlags & Hooks;
export type ListOptions = { locations: string[]; prefix?: string; sizes?: boolean } & ReadFlags & Hooks;
export type RestoreOptions = { backups: string; to: string } & RestoreRequest & ReadFlags & Hooks;

/** The command's own check is in bin/snapferry.js, which a user of the library does not run. */
function requireNode(): void {
  if (typeof AbortSignal.any === 'function') return;
  const message = `Node ${process.versions.node} is too old: snapferry needs 18.19 or a later 18, or Node 20.3 or later`;
  throw new SnapferryError('UNSUPPORTED', message);
}

async function withHooks<T>({ signal, onProgress, log }: Hooks, work: (context: Context) => Promise<T>): Promise<T> {
  try {
    requireNode();
    requireKernel(FLOOR);
    // Each call has a signal of its own, by which its keys are remembered.
    return await work({ signal: AbortSignal.any(signal ? [signal] : []), onProgress, log: { ...SILENT, ...log } });
  } catch (thrown) {
    throw asError(thrown);
  }
}

/** Rejects only for bad options. What failed during the run, or stopped it, is in `errors`. */
export function run(options: RunOptions): Promise<RunReport> {
  return withHooks(options, (context) =>
    runJobs([jobFromFlags(options.source, options.targets ?? [], options)], 1, context, [options]),
  );
}

/** Like `run`, for the backups in a store or a folder of stores. */
export function copy(options: CopyOptions): Promise<RunReport> {
  return withHooks(options, (context) => {
    if (!options.to?.length) throw usageError('copy needs a place to copy to');
    return runJobs(
      [jobFromFlags(options.from, options.to, { ...options, snapshotPrefix: options.prefix, layout: 'store' })],
      1,
      context,
      [options],
    );
  });
}

export function estimate(options: EstimateOptions): Promise<EstimateReport> {
  return withHooks(options, async (context) => {
    const job = jobFromFlags(options.source, [options.target], options);
    const target = job.targets[0] ?? targetFromFlags(options.target, options);
    return estimateReport(await estimateTransfers(job, target, context), options.checkSpace === true);
  });
}

/** A location that cannot be read has an `error`. */
export function list(options: ListOptions): Promise<ListReport> {
  return withHooks(options, (context) =>
    listLocations(
      options.locations.map((each) => targetFromFlags(each, options)),
      options.prefix,
      context,
      options.sizes,
    ),
  );
}

/** With `salvage` it resolves also if files are `incomplete`. */
export function restore(options: RestoreOptions): Promise<RestoreReport> {
  return withHooks(options, (context) =>
    restoreBackup({ candidates: [targetFromFlags(options.backups, options)] }, options.to, options, context),
  );
}
