import { request as http } from 'node:http';
import { request as https } from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';
import { publicJson } from '../../base/secrets.js';
import { VERSION } from '../../base/version.js';
import type { WebhookSettings } from '../../plan/notifications.js';
import type { RunEvent } from './event.js';

const RETRY_PAUSES_MS = [500, 2000];
const PASSING_FAULTS = ['ECONNREFUSED', 'ECONNRESET', 'EAI_AGAIN', 'ENETUNREACH', 'EHOSTUNREACH'];

interface Refusal {
  reason: string;
  mayPass: boolean;
}

/** A redirect is not followed, since the headers would take their secrets along. */
function attempt(
  { url, method, headers, timeoutSeconds }: WebhookSettings,
  body: string | undefined,
): Promise<Refusal | undefined> {
  const address = new URL(url);
  const signal = AbortSignal.timeout(Math.min(timeoutSeconds * 1000, 2 ** 31 - 1));
  const own = { 'User-Agent': `snapferry/${VERSION}`, ...(body && { 'Content-Type': 'application/json' }) };
  return new Promise((resolve) => {
    const send = address.protocol === 'https:' ? https : http;
    const request = send(address, { method, headers: { ...own, ...headers }, signal, agent: false }, (response) => {
      const status = response.statusCode ?? 0;
      response.destroy();
      resolve(
        status < 300
          ? undefined
          : { reason: `it answered with status ${status}`, mayPass: status === 429 || status >= 500 },
      );
    });
    request.on('error', ({ code = '', message }: NodeJS.ErrnoException) => {
      resolve({
        reason: signal.aborted ? `no answer in ${timeoutSeconds} s` : message || code,
        mayPass: PASSING_FAULTS.includes(code),
      });
    });
    request.end(body);
  });
}

export async function callWebhook(settings: WebhookSettings, event: RunEvent): Promise<void> {
  const body = settings.method === 'GET' ? undefined : publicJson(event);
  let refusal = await attempt(settings, body);
  for (const pause of RETRY_PAUSES_MS)
    if (refusal?.mayPass) refusal = await sleep(pause).then(() => attempt(settings, body));
  if (refusal) throw new Error(refusal.reason);
}
