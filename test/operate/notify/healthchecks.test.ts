import { existsSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { parseConfig } from '../../../src/config/load.js';
import { announceRun } from '../../../src/operate/notify/announce.js';
import { json, succeed } from '../../support/cli.js';
import { makePair, scratch } from '../../support/disk.js';
import { webhookServer } from '../../support/servers.js';
import { volume, writeConfig } from '../../support/setups.js';
import { CHECK, endpoint, sendTests } from './tables.js';

test('a check hears of the start and the end of a backup, and only of the failures of anything else', async () => {
  const { home, dest } = makePair();
  const [check, chat] = [await webhookServer(), await webhookServer()];
  const tables =
    endpoint('healthchecks', `http://${check.host}/key/slug/?create=1`) + endpoint('webhook', `http://${chat.host}`);
  const pings = async (volumes: string, ...args): Promise<string[]> => {
    await json(args, '-c', writeConfig(tables + volumes));
    return check.requests.splice(0).map(({ url }) => /^\/key\/slug(.*)\?create=1$/.exec(url)[1] || 'success');
  };
  const sound = volume(home, [dest]);
  expect(await pings(sound, 'run')).toEqual(['/start', 'success']);
  expect(await pings(volume(home, []), 'snapshot')).toEqual(['/start', 'success']);
  for (const args of [['run', '--dry-run'], ['snapshot'], ['prune'], ['verify'], ['status', '--notify']])
    expect(await pings(sound, args), args.join(' ')).toEqual([]);
  expect(chat.requests).toEqual([]);

  expect(await pings(volume(home, [dest, `${dest}/no/where`]), 'run')).toEqual(['/start', '/fail']);
  expect(await pings(volume(home, [`${dest}/no/where`]), 'verify')).toEqual(['/fail']);
  expect(chat.requests.map(({ body }) => JSON.parse(body).status)).toEqual(['partial', 'failure']);
});

test('a webhook with the URL of a check reports a failure as one, with its cause', async () => {
  const { host, requests } = await webhookServer();
  const missing = volume(`${scratch()}/missing`, []);
  await json('run', '-c', writeConfig(endpoint('webhook', `http://${host}/ping/${CHECK}`) + missing));
  expect(requests).toMatchObject([
    { url: `/ping/${CHECK}/start` },
    { url: `/ping/${CHECK}/fail`, method: 'POST', body: expect.stringContaining('does not exist') },
  ]);
});

test('a run that throws has failed', async () => {
  const { host, requests } = await webhookServer();
  const config = parseConfig(endpoint('healthchecks', `http://${host}/${CHECK}`) + volume('/home', []), 'file');
  const run = () => Promise.reject(new Error('unforeseen'));
  await expect(announceRun(config.jobs, run, config, { log: console })).rejects.toThrow('unforeseen');
  expect(requests).toMatchObject([
    { url: `/${CHECK}/start` },
    { url: `/${CHECK}/fail`, body: expect.stringContaining('unforeseen') },
  ]);
});

test('the backup does not wait for the answer to its start, and the end does', async () => {
  const { home, dest } = makePair();
  const log = `${scratch()}/transactions`;
  const answered: string[] = [];
  const { host } = await webhookServer(async ({ url }) => {
    if (url.endsWith('/start')) await vi.waitUntil(() => existsSync(log), { timeout: 60_000 });
    answered.push(url);
    return url.endsWith('/start') ? 503 : 200;
  });
  const table = endpoint('healthchecks', `http://${host}/${CHECK}`, 'timeout = 120');
  const config = writeConfig(`[global]\ntransaction_log = "${log}"\n${table}${volume(home, [dest])}`);
  expect((await succeed('run', '-c', config)).warnings).toEqual([expect.stringMatching(/the start.*503/)]);
  expect(answered).toEqual([`/${CHECK}/start`, `/${CHECK}`]);
});

test('a ping that is dropped with status 200 has not arrived', async () => {
  const { host } = await webhookServer(['OK (rate limited)', 'OK (not found)'].map((text) => ({ status: 200, text })));
  const { notifications } = await sendTests(endpoint('healthchecks', `http://${host}/${CHECK}`));
  expect(notifications).toMatchObject([{ status: 'failed', reason: 'it knows no such check' }]);
});

test.each([
  [`/${CHECK}/fail`, '', `/${CHECK}`, 'failure'],
  [`/${CHECK}/1`, '', `/${CHECK}`, 'failure'],
  [`/${CHECK}/fail`, 'on_success = true', `/${CHECK}`, 'start success failure'],
  ['/key/slug/start/?create=1', '', '/key/slug?create=1', 'start success failure'],
  ['/key/fail', '', '/key/fail', 'start success failure'],
  ['/ping/key/2025', '', '/ping/key/2025', 'start success failure'],
  [`/${CHECK}`, 'on_failure = false', `/${CHECK}`, 'success'],
  [`/${CHECK}`, 'on_start = false', `/${CHECK}`, 'success failure'],
])('%s with the keys %j is the check %s, and hears of: %s', (path, keys, check, occasions) => {
  const { notifications, warnings } = parseConfig(endpoint('webhook', `https://hc-ping.com${path}`, keys), 'file');
  const { url, onStart, onSuccess, onFailure } = notifications.webhook;
  const heard = [onStart && 'start', onSuccess && 'success', onFailure && 'failure'].filter(Boolean).join(' ');
  expect([url, heard, warnings]).toEqual([`https://hc-ping.com${check}`, occasions, []]);
});

test.each([
  ['healthchecks', 'on_success = false', /on_success.*missed/],
  ['webhook', 'on_start = true', /on_start.*only healthchecks/],
])('%s with %s is warned of', (name, keys, warning) => {
  const { warnings } = parseConfig(endpoint(name, 'https://example.org/a/b', keys), 'file');
  expect(warnings).toEqual([expect.stringMatching(warning)]);
});
