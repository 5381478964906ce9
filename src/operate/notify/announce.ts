import type { RunReport } from '../../backup/run-report.js';
import type { Context } from '../../base/context.js';
import { failureOf } from '../../base/errors.js';
import { printable, quote } from '../../base/text.js';
import type { Notifications, Occasions } from '../../plan/notifications.js';
import { type Checked, describeCheck, describeRun, type RunEvent } from './event.js';
import { appendTransactions, type Step, stepsOfRun, stepsOfVerify } from './transaction-log.js';

export interface Announcements {
  transactionLog: string | undefined;
  notifications: Notifications;
}

/**
 * Records what has ended and tells whoever asked. A failure here is a warning, since the backups are what they are.
 * It ignores the signal: a run that was stopped is one to hear of.
 */
async function announce(
  event: RunEvent,
  steps: Step[],
  warnings: string[],
  to: Announcements,
  { log }: Context,
): Promise<void> {
  const { transactionLog, notifications } = to;
  const { webhook, email } = notifications;
  const isDue = ({ onSuccess, onFailure }: Occasions): boolean => (event.status === 'success' ? onSuccess : onFailure);
  const attempt = async (what: string, work: () => unknown): Promise<void> => {
    const failure = await failureOf(work);
    if (!failure) return;
    const warning = `cannot ${what}: ${printable(failure.message)}`;
    log.warning(warning);
    warnings.push(warning);
  };

  if (transactionLog && steps.length > 0)
    await attempt(`write the transaction log ${quote(transactionLog)}`, () =>
      appendTransactions(transactionLog, steps, event),
    );
  await Promise.all([
    // The rest of a webhook's URL is often its secret.
    webhook &&
      isDue(webhook) &&
      attempt(`call the webhook at ${new URL(webhook.url).origin}`, async () =>
        (await import('./webhook.js')).callWebhook(webhook, event),
      ),
    email &&
      isDue(email) &&
      attempt(`send the email through ${quote(email.host)}`, async () =>
        (await import('./email.js')).sendEmail(email, event),
      ),
  ]);
}

/** `startedAt` is by default the start of the process. */
export function announceRun(
  report: RunReport,
  to: Announcements,
  context: Context,
  startedAt = performance.timeOrigin,
): Promise<void> {
  const event = describeRun(report, startedAt, Date.now());
  return announce(event, stepsOfRun(report, event), report.warnings, to, context);
}

export function announceCheck(checked: Checked, to: Announcements, context: Context): Promise<void> {
  const event = describeCheck(checked, performance.timeOrigin, Date.now());
  return announce(
    event,
    checked.command === 'verify' ? stepsOfVerify(checked, event) : [],
    checked.warnings,
    to,
    context,
  );
}
