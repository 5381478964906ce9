import type { WebhookSettings } from '../../plan/notifications.js';
import type { RunEvent } from './event.js';
import { fitText } from './fit.js';
import { sendRequest } from './http.js';
import { asText } from './messages.js';
import { type Refusal, type Retrying, withRetries } from './retry.js';

/** What a self-hosted server keeps of a body. */
const BODY_LIMIT = 10_000;

/** healthchecks.io answers these with status 200. */
function judge(answer: string): Refusal | undefined {
  if (answer.startsWith('OK (not found)')) return { reason: 'it knows no such check', mayPass: false };
  if (answer.startsWith('OK (rate limited)')) return { reason: 'it gets too many pings', mayPass: true };
  return undefined;
}

function ping(
  settings: WebhookSettings,
  suffix: '' | '/start' | '/fail' | '/log',
  text: string,
  retrying: Retrying,
): Promise<void> {
  const url = new URL(settings.url);
  url.pathname = url.pathname.replace(/\/$/, '') + suffix;
  return withRetries(() => sendRequest(settings, asText(url, fitText(text, BODY_LIMIT)), judge), retrying);
}

export const pingStart = (settings: WebhookSettings, retrying: Retrying): Promise<void> =>
  ping(settings, '/start', '', retrying);

/** A test goes to the check's log, which leaves its state alone. */
export function pingEnd(settings: WebhookSettings, event: RunEvent, retrying: Retrying): Promise<void> {
  const suffix = event.event_type === 'test' ? '/log' : event.status === 'success' ? '' : '/fail';
  return ping(settings, suffix, `${event.summary}\n${event.details}`, retrying);
}
