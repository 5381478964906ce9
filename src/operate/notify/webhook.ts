import { publicJson } from '../../base/secrets.js';
import type { WebhookSettings } from '../../plan/notifications.js';
import type { RunEvent } from './event.js';
import { pingEnd } from './healthchecks.js';
import { sendRequest } from './http.js';
import { isLong, MESSAGES, shortMessage } from './messages.js';
import { type Retrying, withRetries } from './retry.js';

/** An ntfy server that takes no attachments says 400. */
const TOO_LONG_STATUSES = [400, 413];

export function callWebhook(settings: WebhookSettings, raw: RunEvent, retrying: Retrying): Promise<void> {
  // Credentials go first: once a text is cut or escaped, they may no longer be recognised.
  const event: RunEvent = JSON.parse(publicJson(raw));
  const { service, method } = settings;
  if (service === 'healthchecks') return pingEnd(settings, event, retrying);
  let message = MESSAGES[service](settings, event);
  return withRetries(async () => {
    const refusal = await sendRequest(settings, message);
    const canShorten = service === 'generic' && method !== 'GET' && isLong(message);
    if (!canShorten || !TOO_LONG_STATUSES.includes(refusal?.status ?? 0)) return refusal;
    message = shortMessage(settings, event);
    return sendRequest(settings, message);
  }, retrying);
}
