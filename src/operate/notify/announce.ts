import { emptyReport, type RunReport } from '../../backup/run-report.js';
import type { Context } from '../../base/context.js';
import { asError, failureOf } from '../../base/errors.js';
import { listSome, printable, quote } from '../../base/text.js';
import type { Job } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import type { Notifications } from '../../plan/notifications.js';
import { type Channel, channelsOf } from './channels.js';
import { type Checked, describeCheck, describeRun, type RunEvent } from './event.js';
import { appendTransactions, type Step, stepsOfRun, stepsOfVerify } from './transaction-log.js';

export interface Announcements {
  transactionLog: string | undefined;
  notifications: Notifications;
}

interface Ending {
  event: RunEvent;
  steps: Step[];
  /** Gets what fails here. */
  warnings: string[];
  /** Whether a success shows that backups are being made. */
  isBackup: boolean;
  /** The pings of the start, each with its failure. */
  starts?: Map<Channel['name'], Promise<Error | undefined>>;
}

function isDue({ service, onSuccess, onFailure }: Channel, { event, isBackup }: Ending): boolean {
  if (event.status !== 'success') return onFailure;
  // A verify or a prune on a timer of its own must not hide that the backups have stopped.
  return onSuccess && (isBackup || service !== 'healthchecks');
}

/**
 * Records what has ended and tells whoever asked. A failure here is a warning, since the backups are what they are.
 * It ignores the signal: a run that was stopped is one to hear of.
 */
async function announce(ending: Ending, to: Announcements, { log }: Context): Promise<void> {
  const { event, steps, warnings, starts } = ending;
  const { transactionLog, notifications } = to;
  const warnOf = (what: string, failure: Error | undefined): void => {
    if (!failure) return;
    const warning = `cannot ${what}: ${printable(failure.message)}`;
    log.warning(warning);
    warnings.push(warning);
  };
  const tell = async (channel: Channel): Promise<void> => {
    // A start that came after the end would leave the check waiting for another end.
    warnOf(`${channel.action} for the start`, await starts?.get(channel.name));
    if (isDue(channel, ending)) warnOf(channel.action, await failureOf(() => channel.send(event)));
  };

  if (transactionLog && steps.length > 0) {
    const failure = await failureOf(() => appendTransactions(transactionLog, steps, event));
    warnOf(`write the transaction log ${quote(transactionLog)}`, failure);
  }
  await Promise.all(channelsOf(notifications, log).map(tell));
}

/** Snapshots alone count only where there is no target to send them to. */
function makesBackups(jobs: readonly Job[]): boolean {
  const sending = jobs.filter(({ targets }) => targets.length > 0);
  return sending.length > 0
    ? sending.some(({ steps }) => steps.transfer)
    : jobs.some(({ steps }) => steps.snapshot || steps.transfer);
}

function reportOfThrown(jobs: readonly Job[], thrown: unknown): RunReport {
  const { code, message, hint } = asError(thrown);
  const source = listSome(jobs.map((job) => locationText(job.source)));
  return { ...emptyReport(false), errors: [{ source, target: null, code, message, hint }] };
}

/** Calls `run` for the jobs, and announces its start and its end. The run does not wait for the ping of the start. */
export async function announceRun(
  jobs: readonly Job[],
  run: () => Promise<RunReport>,
  to: Announcements,
  context: Context,
): Promise<RunReport> {
  const isBackup = makesBackups(jobs);
  const ended = new AbortController();
  const starts: Ending['starts'] = new Map();
  for (const { name, sendStart } of isBackup ? channelsOf(to.notifications, context.log) : [])
    if (sendStart)
      starts.set(
        name,
        failureOf(() => sendStart(ended.signal)),
      );
  const end = (report: RunReport): Promise<void> => {
    ended.abort();
    const event = describeRun(report, performance.timeOrigin, Date.now());
    const steps = stepsOfRun(report, event);
    return announce({ event, steps, warnings: report.warnings, isBackup, starts }, to, context);
  };
  const report = await run().catch(async (thrown) => {
    await end(reportOfThrown(jobs, thrown));
    throw thrown;
  });
  await end(report);
  return report;
}

export function announceCheck(checked: Checked, to: Announcements, context: Context): Promise<void> {
  const event = describeCheck(checked, performance.timeOrigin, Date.now());
  const steps = checked.command === 'verify' ? stepsOfVerify(checked, event) : [];
  return announce({ event, steps, warnings: checked.warnings, isBackup: false }, to, context);
}
