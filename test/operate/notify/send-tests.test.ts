import { expect, test } from 'vitest';
import { parseConfig } from '../../../src/config/load.js';
import { configTemplate } from '../../../src/config/template.js';
import { retryAfterMs } from '../../../src/operate/notify/http.js';
import { snapferry } from '../../support/cli.js';
import { smtpServer, webhookServer } from '../../support/servers.js';
import { writeConfig } from '../../support/setups.js';
import { CHECK, email, endpoint, LOGIN, sendTests } from './tables.js';

test('a marked test goes through every channel whatever its occasions, and leaves the check alone', async () => {
  const [hook, check, smtp] = [await webhookServer(), await webhookServer(), await smtpServer()];
  const never = 'on_failure = false';
  const tables =
    endpoint('webhook', `http://${hook.host}/hook`, never) +
    endpoint('healthchecks', `http://${check.host}/${CHECK}`, never) +
    email(smtp.port, never);
  const planned = await sendTests(tables, '--dry-run');
  expect(planned.notifications.map(({ status }) => status)).toEqual(Array(3).fill('planned'));
  expect([hook.requests, check.requests, smtp.mails]).toEqual([[], [], []]);

  expect(await sendTests(tables)).toMatchObject({
    status: 0,
    notifications: [
      { channel: 'webhook', service: 'generic', destination: `http://${hook.host}`, status: 'sent' },
      { channel: 'healthchecks', service: 'healthchecks', destination: `http://${check.host}`, status: 'sent' },
      { channel: 'email', service: 'smtp', destination: `127.0.0.1:${smtp.port}`, status: 'sent' },
    ],
  });
  expect(JSON.parse(hook.requests[0].body)).toMatchObject({ event_type: 'test', text: expect.stringMatching(/^Test/) });
  expect(check.requests.map(({ url }) => url)).toEqual([`/${CHECK}/log`]);
  expect(smtp.mails[0].text).toMatch(/^Subject: \[snapferry\] Test notification/m);
});

test('each failure is named without a secret, and sets the exit code', async () => {
  const [hook, smtp] = [await webhookServer([403]), await smtpServer({ refusesLogin: true })];
  const config = writeConfig(
    endpoint('webhook', `http://user:SECRET@${hook.host}/SECRET?a=SECRET`, 'headers = { X-Key = "SECRET" }') +
      email(smtp.port, `${LOGIN}smtp_tls = "none"`),
  );
  for (const [exitCode, verdict] of [
    [1, 'failed: .*403'],
    [3, 'sent'],
  ]) {
    const { status, stdout, stderr } = await snapferry('config', 'test-notifications', '-v', 'debug', '-c', config);
    expect(status).toBe(exitCode);
    expect(stdout).toMatch(new RegExp(`^webhook .*: ${verdict}\nemail .*: failed: .*535`));
    expect(stdout + stderr).not.toContain('SECRET');
  }
});

test('it is an error if no notification is enabled', async () => {
  const { status, error, stderr } = await sendTests('[global.notifications.webhook]\nurl = "http://127.0.0.1:1"');
  expect([status, error.code]).toEqual([2, 'USAGE']);
  expect(stderr).toContain('until it has enabled = true');
});

test('a failed look-up is tried three times', async () => {
  const tables = endpoint('webhook', 'http://nowhere.invalid/') + email(25, '', 'nowhere.invalid');
  const { status, stderr } = await sendTests(tables, { under: ['unshare', '--net'] });
  expect(status).toBe(1);
  for (const action of ['call the webhook', 'send the email'])
    expect(stderr.split(`trying again to ${action}`), stderr).toHaveLength(3);
});

test('a server that asks for a long wait is not asked again', async () => {
  const busy = (wait: string) => ({ status: 429, headers: { 'Retry-After': wait } });
  const { host, requests } = await webhookServer([busy('0.1'), busy('3600')]);
  const { notifications } = await sendTests(endpoint('webhook', `http://${host}`));
  expect([requests.length, notifications[0].reason]).toEqual([2, expect.stringMatching(/429.*wait 3600 s/)]);
});

test.each([
  ['2', 2000],
  ['1.5', 1500],
  ['Thu, 01 Jan 1970 00:00:40 GMT', 30_000],
  ['Thu, 01 Jan 1970 00:00:01 GMT', undefined],
  ['soon', undefined],
])('Retry-After: %s is %s ms', (header, wait) => {
  expect(retryAfterMs(header, 10_000)).toBe(wait);
});

test("the template's notifications are valid once they are no comments", () => {
  const text = configTemplate([]).replace(/^# (?=\[global|\w+ = )(?!path)/gm, '');
  const { notifications, warnings } = parseConfig(text, 'file');
  expect([Object.keys(notifications), warnings]).toEqual([['webhook', 'healthchecks', 'email'], []]);
});
