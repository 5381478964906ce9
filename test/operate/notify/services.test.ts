import { hostname } from 'node:os';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { emptyReport } from '../../../src/backup/run-report.js';
import { parseConfig } from '../../../src/config/load.js';
import { describeRun, type RunEvent } from '../../../src/operate/notify/event.js';
import { fitText } from '../../../src/operate/notify/fit.js';
import { callWebhook } from '../../../src/operate/notify/webhook.js';
import { webhookServer } from '../../support/servers.js';
import { CHECK, endpoint } from './tables.js';

const settingsOf = (url: string, keys = '') =>
  parseConfig(endpoint('webhook', url, keys), 'config.toml').notifications.webhook;

function failureOf(...paths: string[]): RunEvent {
  const errors = paths.map((source) => ({ source, target: null, code: 'NOT_FOUND', message: `${source} is gone` }));
  return describeRun({ ...emptyReport(false), errors }, 0, 1000);
}

const MARKUP = failureOf('/srv/<!channel> & @everyone ```*bold*');
const HUGE = failureOf(...Array.from({ length: 300 }, (_, index) => `/${index}/${'<&😀"`'.repeat(700)}`));

/** What each service shows of a request, or undefined if its documented rules refuse it. */
const SHOWN = {
  slack: ({ body }) => {
    const { text } = JSON.parse(body);
    return text?.length <= 4000 && !/[<>]|&(?!amp;|lt;|gt;)/.test(text) ? text : undefined;
  },
  discord: ({ body }) => {
    const { content, allowed_mentions } = JSON.parse(body);
    const isInOneBlock = content?.split('```').length === 3;
    return content?.length <= 2000 && isInOneBlock && allowed_mentions?.parse.length === 0 ? content : undefined;
  },
  gotify: ({ body, headers }) => {
    const { title, message, priority } = JSON.parse(body);
    const isValid = message && Number.isInteger(priority) && headers['content-type'] === 'application/json';
    return isValid ? `${title}\n${message}` : undefined;
  },
  ntfy: ({ body, headers }) => (Buffer.byteLength(body) < 4096 ? `${headers['x-title'] ?? ''}\n${body}` : undefined),
};

async function lastRequest(service: keyof typeof SHOWN, event: RunEvent, keys = '', path = '/topic') {
  const { host, requests } = await webhookServer((request) => (SHOWN[service](request) ? 200 : 400));
  await callWebhook(settingsOf(`http://${host}${path}`, keys), event, { onRetry: () => expect.unreachable() });
  return requests.at(-1);
}

test.each(
  Object.keys(SHOWN).flatMap((service) => [
    [service, ''],
    [service, `service = "${service}"`],
  ]),
)('%s takes markup in a path, and very many long errors, with the keys %j', async (service, keys) => {
  for (const event of [MARKUP, HUGE]) {
    const shown = SHOWN[service](await lastRequest(service, event, keys));
    expect(shown).toContain(`Backup on ${hostname()} failed`);
    expect(shown).toContain(' is gone');
    expect(shown).not.toMatch(/\p{Surrogate}|\ufffd/u);
  }
});

test('the generic body keeps every error, and every key even when a receiver wants it shorter', async () => {
  const [whole, short] = [await lastRequest('gotify', HUGE), await lastRequest('ntfy', HUGE)].map(({ body }) =>
    JSON.parse(body),
  );
  expect(whole).toMatchObject(HUGE);
  expect(Object.keys(short)).toEqual(Object.keys(whole));
});

test('a credential is hidden before a text is cut', async () => {
  const { body } = await lastRequest('discord', failureOf(`ssh://user:${'SECRET'.repeat(900)}@nas/backups`));
  expect(body).not.toContain('SECRET');
});

test('ntfy gets plain text, a title in ASCII, and no header that overrules one of the user', async () => {
  const event = { ...MARKUP, summary: 'Backup on bücher failed' };
  const { url, body, headers } = await lastRequest('ntfy', event, 'service = "ntfy"', '/topic/');
  expect([url, body]).toEqual(['/topic', MARKUP.details]);
  expect(headers).toMatchObject({ 'x-title': '=?UTF-8?B?QmFja3VwIG9uIGLDvGNoZXIgZmFpbGVk?=', 'x-priority': '4' });
  const own = await lastRequest('ntfy', event, 'service = "ntfy"\nheaders = { Title = "mine" }', '/topic?p=1');
  expect(Object.keys(own.headers).filter((name) => name.startsWith('x-'))).toEqual([]);
  expect(own.body).toContain(event.summary);
});

test('Discord is asked to confirm', async () => {
  const { url } = await lastRequest('discord', MARKUP, 'service = "discord"', '/hook?thread_id=1');
  expect(url).toBe('/hook?thread_id=1&wait=true');
});

test('a text is cut to its room, and only if it needs more', () => {
  const lines = fc.array(fc.string({ unit: 'grapheme', maxLength: 200, size: 'max' }), { maxLength: 8 });
  fc.assert(
    fc.property(lines, fc.integer({ min: 75, max: 3000 }), (given, room) => {
      const text = given.join('\n');
      const fitted = fitText(text, room);
      expect(Buffer.byteLength(fitted)).toBeLessThanOrEqual(room);
      expect(fitted === text).toBe(Buffer.byteLength(text) <= room);
    }),
  );
});

test.each([
  ['https://hooks.slack.com/services/T0/B0/x', '', 'slack'],
  ['https://hooks.slack.com/triggers/T0/1/x', '', 'generic'],
  ['https://discord.com/api/webhooks/1/x', '', 'discord'],
  ['https://ptb.discordapp.com/api/v10/webhooks/1/x?thread_id=2', '', 'discord'],
  ['https://discord.com/api/webhooks/1/x/slack', '', 'generic'],
  ['https://notdiscord.com/api/webhooks/1/x', '', 'generic'],
  ['https://ntfy.sh/backups', '', 'ntfy'],
  ['https://ntfy.example.org/backups?auth=x', '', 'ntfy'],
  ['https://ntfy.sh/backups?tpl=yes', '', 'generic'],
  ['https://ntfy.sh/backups', 'headers = { X-Template = "yes" }', 'generic'],
  ['https://ntfy.sh/backups/trigger', 'method = "GET"', 'generic'],
  ['https://hc-ping.com/key/slug', 'method = "GET"', 'healthchecks'],
  [`https://example.org/ping/${CHECK}/`, '', 'healthchecks'],
  [`https://example.org/${CHECK}`, '', 'generic'],
  [`https://hc-ping.com/${CHECK}`, 'service = "generic"', 'generic'],
  ['https://example.org/message', 'service = "Gotify"', 'gotify'],
])('%s with the keys %j is taken for %s', (url, keys, service) => {
  expect(settingsOf(url, keys).service).toBe(service);
});

test.each([
  ['service = "teams"', /line 4.*one of 'generic', 'slack'/],
  ['service = "ntfy"', /line 3.*ntfy topic/],
  ['service = "slack"\nmethod = "GET"', /line 5.*GET cannot carry/],
])('%j is refused', (keys, message) => {
  expect(() => settingsOf('https://example.org', keys)).toThrow(message);
});
