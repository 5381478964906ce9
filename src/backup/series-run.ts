import type { Cleanup } from '../base/async.js';
import type { Context } from '../base/context.js';
import { asError, describeError, type SnapferryError } from '../base/errors.js';
import type { Connections } from '../hosts/connections.js';
import type { StreamFormat } from '../native/transfer.js';
import type { Job, TargetConfig } from '../plan/job.js';
import type { StreamCost } from '../plan/space.js';
import type { Backup, Holdings } from '../plan/transfers.js';
import type { SeriesSnapshot } from '../series/layouts/layout.js';
import type { FailedTransfer, Outstanding } from '../series/outstanding.js';
import type { Series } from '../series/series.js';
import type { SourceState } from '../series/state.js';
import type { Target, Verification } from '../targets/target.js';
import type { RunReport } from './run-report.js';

/** What all the steps of one job share. */
export interface JobScope {
  job: Job;
  context: Context;
  connections: Connections;
  report: RunReport;
  cleanup: Cleanup;
}

/** A target that passed its checks. */
export interface OpenTarget {
  config: TargetConfig;
  target: Target;
  identity: string;
  format: StreamFormat;
  verify: Verification | undefined;
  backups: Backup[];
}

export interface PlannedTarget extends OpenTarget {
  holdings: Holdings<SeriesSnapshot>;
  /** What is still to be sent, oldest first. */
  missing: SeriesSnapshot[];
  /** The identities whose backups here came from corrected streams. Undefined if the source cannot make those. */
  corrected: Set<string> | undefined;
  /** Unset until the space check has decided. */
  room?: 'settled' | 'lacking' | undefined;
  /** If the check made no estimate: how much more may be sent on the strength of it. */
  unmeasuredBytes?: number | undefined;
}

/** One series on its way through a run. */
export interface SeriesRun extends JobScope {
  series: Series;
  state: SourceState;
  outstanding: Outstanding;
  snapshots: SeriesSnapshot[];
  /** The job's own targets, and those added for outstanding transfers. */
  configs: TargetConfig[];
  targets: OpenTarget[];
  failedTransfers: FailedTransfer[];
  /** The last error of each target, and under null that of the source. */
  failures: Map<string | null, SnapferryError>;
  estimates: Map<string, Promise<StreamCost>>;
}

export function warn({ context, report }: JobScope, message: string): void {
  context.log.warning(message);
  report.warnings.push(message);
}

export function reportError(
  scope: Pick<JobScope, 'context' | 'report'>,
  source: string,
  target: string | null,
  error: SnapferryError,
): void {
  // One stop interrupts many steps, and is said once.
  if (error.code === 'CANCELLED' && scope.report.errors.some(({ code }) => code === 'CANCELLED')) return;
  scope.context.log.error(describeError(error));
  scope.report.errors.push({ source, target, ...error.toJSON() });
}

export function fail(run: SeriesRun, target: string | null, error: SnapferryError): void {
  run.failures.set(target, error);
  reportError(run, run.series.label, target, error);
}

/** Runs a step whose failure is reported and stops nothing else. Returns whether it succeeded. */
export async function tryStep(run: SeriesRun, target: string | null, step: () => Promise<unknown>): Promise<boolean> {
  try {
    await step();
    return true;
  } catch (thrown) {
    fail(run, target, asError(thrown));
    return false;
  }
}
