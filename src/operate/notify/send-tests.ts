import type { Context } from '../../base/context.js';
import { failureOf, SnapferryError } from '../../base/errors.js';
import { plural, printable } from '../../base/text.js';
import type { Notifications } from '../../plan/notifications.js';
import { type Channel, channelsOf } from './channels.js';
import { describeTest } from './event.js';

/** The JSON of `config test-notifications`, so its keys are a contract. */
export interface TestResult {
  channel: Channel['name'];
  service: Channel['service'];
  destination: string;
  status: 'sent' | 'failed' | 'planned';
  reason?: string;
}

/** Through every channel, whatever occasions it is meant for. */
export function sendTests(notifications: Notifications, dryRun: boolean, context: Context): Promise<TestResult[]> {
  const event = describeTest(Date.now());
  const test = async ({ name, service, destination, send }: Channel): Promise<TestResult> => {
    const where = { channel: name, service, destination };
    if (dryRun) return { ...where, status: 'planned' };
    const failure = await failureOf(() => send(event, context.signal));
    return failure ? { ...where, status: 'failed', reason: printable(failure.message) } : { ...where, status: 'sent' };
  };
  return Promise.all(channelsOf(notifications, context.log).map(test));
}

export function testError(results: readonly TestResult[]): SnapferryError | undefined {
  const failed = results.filter(({ status }) => status === 'failed').map(({ channel }) => channel);
  if (failed.length === 0) return undefined;
  return new SnapferryError(
    failed.length < results.length ? 'PARTIAL' : 'INCOMPLETE',
    `${failed.length} of ${plural(results.length, 'notification')} failed: ${failed.join(', ')}`,
  );
}
