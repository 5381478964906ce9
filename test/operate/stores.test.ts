import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { markedFile, reach, rot } from '../recover/rot.js';
import { json, snapferry, succeed } from '../support/cli.js';
import { makeDisk, makePair, scratch, snapshot, visible } from '../support/disk.js';
import { asIf, subvolume } from '../support/pasts.js';
import { arrivedDaysAgo, makeNas, outerIn, P } from '../support/server/nas.js';
import { webhookServer } from '../support/servers.js';
import { volume, writeConfig } from '../support/setups.js';
import { sh } from '../support/shell.js';

const linesOf = ({ stores }) =>
  stores.flatMap(({ client, series }) =>
    series.map((each) => [client, each.series, each.backup_count, each.stale, ...each.trouble]),
  );
const hookTo = (host: string, keys = ''): string =>
  `[global]\n${keys}\n[global.notifications.webhook]\nenabled = true\nurl = "http://${host}"\n`;

test.each(['here', 'confined', 'btrfs-progs'])(
  '%s: status, list and verify find each store of a folder, and none inside a backup',
  async (way) => {
    const { home, nas, store, push } = makeNas({ nested: true });
    await succeed('-p', 'inside-', '--exclude', '**', home, `raw://${home}/files`);
    await push(2, store, asIf({ host: 'laptop' }));
    snapshot(home, `${home}/.snapshots/old-20200101-000000`);
    sh`mkdir -p ${nas.path}/site/empty; ln -s laptop ${nas.path}/a-link`;
    subvolume(`${nas.path}/site/desk`);
    await succeed('-S', '-p', 'old-', home, `${nas.path}/site/desk`);
    const folder = await reach(way, nas.path);
    const status = await json('status', '--max-age', '36h', folder);
    expect([status.status, status.error.message]).toEqual([
      5,
      expect.stringMatching(/for 'old-' in '[^,]*site\/desk'$/),
    ]);
    expect(linesOf(status)).toEqual([
      ['laptop', 'home+inner-', 2, false],
      ['laptop', 'home-', 2, false],
      ['site/desk', 'old-', 1, true],
    ]);
    expect(status.stores[0].series[1]).toMatchObject({
      owner: { host: 'laptop', source: home },
      newest: { name: outerIn(store)[1] },
      last_verify: null,
    });
    expect((await succeed('list', folder)).locations.map(({ items }) => items.length)).toEqual([4, 1]);
    expect(await succeed('verify', folder)).toMatchObject({ backups: { length: 5 }, stores: { length: 2 } });
    expect((await succeed('status', folder)).stores[1].series[0].last_verify).not.toBeNull();
  },
);

test('a search that gives up before it finds a store says so, but not in the first backup of a large source', async () => {
  const { home, dest } = makePair();
  sh`mkdir -p ${home}/a ${home}/b/late; cd ${home}/a; seq -f d%g 2000 | xargs mkdir`;
  const said = expect.stringContaining('not all were searched');
  expect(await succeed('list', home)).toMatchObject({ stderr: said });
  expect(await json('verify', home)).toMatchObject({ status: 5, warnings: [said] });
  expect(await json('status', home)).toMatchObject({ stderr: said });
  expect((await succeed(home, dest)).stderr).not.toEqual(said);
});

test('status goes by arrival, names each kind of trouble, and has a text and a Prometheus form', async () => {
  const { home, nas, store, push } = makeNas({ nested: true });
  markedFile(`${home}/photo`, 'ROTTEN');
  await push();
  sh`rm ${home}/photo; btrfs -q subvolume delete ${home}/inner`;
  await push(2);
  await succeed('-p', 'ahead-', home, `${nas.path}/a "b"`, asIf({ clock: '+400d' }));
  arrivedDaysAgo(`${nas.path}/a "b"`, visible(`${nas.path}/a "b"`)[0], 3);
  await succeed('-S', '-p', 'never-', home, `${nas.path}/new`);
  rot(nas, 'ROTTEN');
  await json('verify', store);
  sh`btrfs property set -f ${store}/${outerIn(store)[1]} ro false`;
  const { status, stdout, stderr } = await snapferry('status', '--max-age', '36h', nas.path);
  expect(stdout.trimEnd().split('\n')).toEqual(
    [
      /^client +series +newest +age +count +last verify +trouble$/,
      /^a "b" +ahead- +ahead-\S+ +3 d 0 h +1 +never +STALE, dated in the future$/,
      /^laptop +home\+inner- +\S+ +[\d.]+ s +1 +[\d.]+ s ago +its subvolume is gone$/,
      /^laptop +home- +\S+ +[\d.]+ s +2 +[\d.]+ s ago +1 DAMAGED, 1 backup writable or changed$/,
      /^new +never- +none +0 +never +STALE, no backup yet$/,
    ].map((line) => expect.stringMatching(line)),
  );
  expect([status, stderr]).toEqual([5, expect.stringMatching(/no backup from the last.*\n.*damaged backups/)]);
  const file = `${scratch()}/metrics`;
  await snapferry('status', '--max-age', '36h', '--prometheus', '-o', file, nas.path);
  const script = `import sys
from prometheus_client.parser import text_string_to_metric_families as parse
for family in parse(open(sys.argv[1]).read()):
    for each in family.samples:
        if each.name.endswith(('stale', 'damaged_backups')) and each.value: print(each.name, each.labels['client'], each.labels['series'])`;
  expect(sh`/usr/bin/python3 -c ${script} ${file}`.split('\n')).toEqual([
    'snapferry_store_damaged_backups laptop home-',
    'snapferry_store_backup_stale a "b" ahead-',
    'snapferry_store_backup_stale new never-',
  ]);
});

test('status fails when a store has not been verified for too long, on the server and on the client', async () => {
  const { home, store, push } = makeNas();
  await push();
  const check = (clock = '') =>
    Promise.all(
      [[store], [P, home, store]].map(
        async (args) => (await json('status', '--max-unverified', '30d', args, asIf({ clock }))).status,
      ),
    );
  expect(await check()).toEqual([0, 0]);
  arrivedDaysAgo(store, visible(store)[0], 31);
  await succeed('verify', '--level', 'metadata', store);
  expect(await check()).toEqual([5, 5]);
  await succeed('verify', store);
  expect([await check(), await check('+31d')]).toEqual([
    [0, 0],
    [5, 5],
  ]);
});

test('status --notify tells of a client that has gone quiet, and of nothing else', async () => {
  const { nas, store, push } = makeNas();
  await push();
  const { host, requests } = await webhookServer();
  const config = writeConfig(hookTo(host, 'max_age = "36h"'));
  await succeed('status', '--notify', '-c', config, nas.path);
  arrivedDaysAgo(store, visible(store)[0], 2);
  await json('status', '--max-age', '36h', nas.path);
  expect([requests.length, (await json('status', '--notify', '-c', config, nas.path)).status]).toEqual([0, 5]);
  expect(requests.map(({ body }) => JSON.parse(body))).toMatchObject([
    {
      event_type: 'status_complete',
      status: 'failure',
      errors: [expect.stringContaining(store)],
      text: expect.stringMatching(/laptop.*STALE/),
    },
  ]);
  expect((await json('status', '--notify', '-c', writeConfig(''), nas.path)).error.code).toBe('USAGE');
});

test('verify -c checks every target, and its failures reach the notifications and the log', async () => {
  const { home, nas, store, off } = makeNas();
  const [files, log, { host, requests }] = [scratch(), `${scratch()}/log`, await webhookServer()];
  const targets = [
    store,
    off,
    `path = "raw://${files}"`,
    'path = "shell://cat > /dev/null"',
    'path = "/nowhere/at/all"\noptional = true',
  ];
  const config = writeConfig(hookTo(host, `transaction_log = "${log}"`) + volume(home, targets));
  markedFile(`${home}/photo`, 'ROTTEN');
  await succeed('run', '-c', config);
  const sound = await succeed('verify', '-c', config);
  expect([sound.backups.map(({ location }) => location), sound.warnings.length, requests]).toEqual([
    [store, off, `raw://${files}`],
    2,
    [],
  ]);
  sh`mv ${off} ${off}-away`;
  expect((await json('verify', '-c', config)).status).toBe(3);
  rot(nas, 'ROTTEN');
  expect(await json('verify', '-c', config)).toMatchObject({
    status: 5,
    backups: { length: 2 },
    stderr: expect.stringContaining(`cannot verify ${off}`),
  });
  expect(requests.map(({ body }) => JSON.parse(body))).toMatchObject([
    { event_type: 'verify_complete', status: 'partial' },
    { status: 'failure', details: expect.stringContaining('photo') },
  ]);
  expect(
    readFileSync(log, 'utf8')
      .match(/"verify","status":"\w+/g)
      .join(),
  ).toMatch(/completed.*partial.*failed/);
});

test("install schedules a verify and a status beside the run, and the units' commands work", async () => {
  const { nas, push } = makeNas();
  await push();
  const units = scratch();
  const store = volume(nas.path, [], 'source = "store"');
  const config = writeConfig(
    hookTo((await webhookServer()).host, 'max_age = "1d"\nverify_max_time = "2h"\nverify_level = "full"') + store,
  );
  const install = (task: string, file = config) =>
    json('install', '--task', task, '--timer', 'monthly', '-c', file, '--unit-dir', units);
  const reports = [];
  for (const task of ['run', 'verify', 'status']) {
    const [, args] = /^ExecStart=\S+ \S+ (.*)/m.exec((await install(task)).units[0].text);
    reports.push(await succeed(args.split(' ')));
  }
  expect(reports).toMatchObject([
    { errors: [] },
    { level: 'full', backups: { length: 1 } },
    { max_age_seconds: 86_400, stores: { length: 1 } },
  ]);
  await succeed('uninstall', '--task', 'verify', '--unit-dir', units);
  expect(visible(units)).toEqual([
    'snapferry-status.service',
    'snapferry-status.timer',
    'snapferry.service',
    'snapferry.timer',
  ]);
  for (const text of [store, `[global]\nmax_age = "1d"\n${store}`])
    expect((await install('status', writeConfig(text))).error.code).toBe('USAGE');
});

test('config init offers no backup disk as a source, but does offer a home with backups in it', async () => {
  const { home, nas, store, push } = makeNas();
  const pool = makeDisk().path;
  subvolume(`${pool}/backups`, `${pool}/data`);
  sh`mkdir ${pool}/data/photos; touch ${pool}/data/photos/one`;
  await push(1, store, `${pool}/backups/laptop`, `${pool}/data/laptop`);
  const { volumes, toml } = await succeed('config', 'init', '-o', '-');
  expect([home, `${pool}/data`, nas.path, `${pool}/backups`].map((path) => volumes.includes(path))).toEqual([
    true,
    true,
    false,
    false,
  ]);
  expect(toml).toContain(`# path = "${nas.path}"\n# source = "store"`);
});
