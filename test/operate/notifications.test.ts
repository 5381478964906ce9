import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { makePair, scratch } from '../support/disk.js';
import { makeCertificate, smtpServer, webhookServer } from '../support/servers.js';
import { volume, writeConfig } from '../support/setups.js';

const webhook = (url: string, keys = ''): string =>
  `[global.notifications.webhook]\nenabled = true\nurl = "${url}"\n${keys}\n`;
const email = (port: number, tls: string): string => `[global.notifications.email]
enabled = true
smtp_host = "127.0.0.1"
smtp_port = ${port}
smtp_tls = "${tls}"
smtp_user = "backup"
smtp_password = "SECRET-mail"
from_addr = "from@example.org"
to_addrs = ["one@example.org", "two@example.org"]
`;
const failing = (): string => volume(`${scratch()}/missing\r\nBcc: three@example.org`, []);

test('a webhook hears of failures, and of successes when asked', async () => {
  const { home, dest } = makePair();
  const { host, requests } = await webhookServer();
  const run = (keys: string, targets: string[], ...args) =>
    json('run', '-c', writeConfig(webhook(`http://${host}/hook?a=1`, keys) + volume(home, targets)), ...args);
  await run('', [dest]);
  await run('on_success = true', [dest], '--dry-run');
  await run('on_failure = false', [`${dest}/no/where`]);
  expect(requests).toEqual([]);

  await run('on_success = true\nmethod = "put"\nheaders = { Authorization = "Bearer x" }', [dest]);
  expect(requests[0]).toMatchObject({
    method: 'PUT',
    url: '/hook?a=1',
    headers: { authorization: 'Bearer x', 'content-type': 'application/json' },
  });
  expect(JSON.parse(requests[0].body)).toMatchObject({
    version: 1,
    status: 'success',
    hostname: hostname(),
    volumes_processed: 1,
    snapshots_created: 1,
    transfers_completed: 2,
    errors: [],
  });
  expect((await run('', [dest, `${dest}/no/where`])).status).toBe(3);
  expect(JSON.parse(requests[1].body)).toMatchObject({
    status: 'partial',
    volumes_failed: 1,
    errors: [expect.stringContaining('/no')],
  });
});

test('a webhook is tried again after a passing fault, follows no redirect, and is tried again when silent', async () => {
  const { host, requests } = await webhookServer([503, 200, 302, 0, 200]);
  const config = writeConfig(webhook(`http://${host}/hook`, 'timeout = 1\nmethod = "GET"') + failing());
  for (const warnings of [[], [expect.stringContaining('status 302')], []])
    expect((await json('run', '-c', config)).warnings).toEqual(warnings);
  expect(requests.map(({ url, body }) => url + body)).toEqual(Array(5).fill('/hook'));
});

test.each(['none', 'starttls', 'ssl'])('an email goes out with smtp_tls = %s', async (tls) => {
  const certificate = makeCertificate();
  const { port, logins, mails } = await smtpServer({ tls, certificate });
  const { warnings } = await json('run', '-c', writeConfig(email(port, tls) + failing()), {
    env: { NODE_EXTRA_CA_CERTS: certificate.path },
  });
  expect(warnings).toEqual([]);
  expect(logins).toEqual([{ login: 'backup SECRET-mail', encrypted: tls !== 'none' }]);
  expect(mails[0].envelope).toEqual([
    'MAIL FROM:<from@example.org>',
    'RCPT TO:<one@example.org>',
    'RCPT TO:<two@example.org>',
  ]);
  expect(mails[0].text).toMatch(/^Subject: \[snapferry\] Backup on \S+\s+failed\r\n.*does not exist/ms);
  expect(mails[0].text).not.toMatch(/^Bcc/m);
});

test('no secret goes to a server that is not trusted, or that lacks STARTTLS', async () => {
  const certificate = makeCertificate();
  const hook = await webhookServer([], certificate);
  for (const tls of ['none', 'starttls']) {
    const { port, logins } = await smtpServer({ tls, certificate });
    const { warnings } = await json(
      'run',
      '-c',
      writeConfig(webhook(`https://${hook.host}/`) + email(port, 'starttls') + failing()),
    );
    expect([warnings.length, logins, hook.requests]).toEqual([2, [], []]);
  }
  await json('run', '-c', writeConfig(webhook(`https://${hook.host}/`) + failing()), {
    env: { NODE_EXTRA_CA_CERTS: certificate.path },
  });
  expect(hook.requests).toHaveLength(1);
});

test('a refused notification fails no backup, and its secrets reach no log', async () => {
  const { home, dest } = makePair();
  const hook = await webhookServer([403]);
  const { port } = await smtpServer({ refusesLogin: true });
  const logs = scratch();
  const config = writeConfig(`[global]\nlog_file = "${logs}/log"\ntransaction_log = "${logs}/transactions"
${webhook(`http://user:SECRET-url@${hook.host}/SECRET-path?token=SECRET-query`, 'on_success = true\nheaders = { X-Key = "SECRET-header" }')}
${email(port, 'none')}on_success = true\n${volume(home, [dest])}`);
  const report = await succeed('run', '-v', 'debug', '-c', config);
  expect(report.warnings.sort()).toEqual([
    expect.stringContaining('status 403'),
    expect.stringContaining('535 refused backup *** ***'),
  ]);
  expect(hook.requests[0].headers.authorization).toBe(`Basic ${btoa('user:SECRET-url')}`);
  const others = await Promise.all(
    [['status', '-t'], ['doctor'], ['install', '--timer', 'daily', '--dry-run', '--unit-dir', logs]].map((args) =>
      json(args, '-c', config),
    ),
  );
  expect(
    JSON.stringify([report, others]) + readFileSync(`${logs}/log`) + readFileSync(`${logs}/transactions`),
  ).not.toContain('SECRET');
});
