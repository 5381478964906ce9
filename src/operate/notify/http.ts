import { request as http, type IncomingMessage } from 'node:http';
import { request as https } from 'node:https';
import { VERSION } from '../../base/version.js';
import type { WebhookSettings } from '../../plan/notifications.js';
import { isPassingFault, type Refusal } from './retry.js';

export interface Message {
  url: URL;
  headers: Record<string, string>;
  body: string;
}

export interface HttpRefusal extends Refusal {
  status?: number;
}

/** For a service that refuses with status 200. It is given the start of the answer. */
export type Judge = (answer: string) => Refusal | undefined;

/** The header holds seconds or a date. */
export function retryAfterMs(header: string | undefined, now: number): number | undefined {
  if (!header) return undefined;
  const wait = /^[\d.]+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - now;
  return wait > 0 ? wait : undefined;
}

/** It leaves the answer's text out, which may repeat the URL or the headers. */
function refusalOf({ statusCode: status = 0, headers }: IncomingMessage): HttpRefusal | undefined {
  if (status >= 200 && status < 300) return undefined;
  const isRedirect = status >= 300 && status < 400;
  return {
    status,
    reason: `it answered with status ${status}${isRedirect ? ', and a redirect is not followed' : ''}`,
    mayPass: status === 408 || status === 429 || status >= 500,
    waitMs: retryAfterMs(headers['retry-after'], Date.now()),
  };
}

/** One attempt. A redirect is not followed, since the headers would take their secrets along. */
export function sendRequest(
  { method, headers: given, timeoutSeconds }: WebhookSettings,
  message: Message,
  judge?: Judge,
): Promise<HttpRefusal | undefined> {
  const hasBody = method !== 'GET';
  const signal = AbortSignal.timeout(timeoutSeconds * 1000);
  const headers = { 'User-Agent': `snapferry/${VERSION}`, ...(hasBody && message.headers), ...given };
  return new Promise((resolve) => {
    const send = message.url.protocol === 'https:' ? https : http;
    const request = send(message.url, { method, headers, signal, agent: false }, (response) => {
      const refusal = refusalOf(response);
      const settle = (answer = ''): void => {
        resolve(refusal ?? judge?.(answer));
        response.destroy();
      };
      if (refusal || !judge) settle();
      else response.setEncoding('utf8').once('data', settle).once('close', settle);
    });
    request.on('error', ({ code, message }: NodeJS.ErrnoException) => {
      resolve({
        reason: signal.aborted ? `no answer in ${timeoutSeconds} s` : message.trim() || String(code),
        mayPass: signal.aborted || isPassingFault(code),
      });
    });
    request.end(hasBody ? message.body : undefined);
  });
}
