import { readFileSync, statfsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { timeline } from '../../src/cli/text/timeline.js';
import { json, snapferry, succeed } from '../support/cli.js';
import { makePair, scratch, snapshot, subvolumesOn } from '../support/disk.js';
import { nameFrom, volume, writeConfig } from '../support/setups.js';
import { BIN, bash, sh } from '../support/shell.js';

const PREFIX = 'snapshot_prefix = "home-"';

test('status follows a target from empty to stale to away to fresh', async () => {
  const { home, folder, dest, sourceDisk, targetDisk } = makePair();
  const config = writeConfig(volume(home, [dest], PREFIX));
  const status = (...args) => json('status', '-c', config, ...args);
  expect(await status('--max-age', '1y')).toMatchObject({
    status: 5,
    volumes: [{ targets: [{ newest: null, backup_count: 0 }] }],
  });
  expect([subvolumesOn(sourceDisk.path), sh`ls -A ${home} ${targetDisk.path} | grep -c '^[.b]' || true`]).toEqual([
    ['home'],
    '0',
  ]);

  const [older, old, recent] = [100, 50, 2.5].map(nameFrom);
  for (const name of [older, old]) snapshot(home, `${folder}/${name}`);
  await succeed('transfer', '-c', config);
  snapshot(home, `${folder}/${recent}`);
  const stale = await status('--max-age', '36h');
  const [target] = stale.volumes[0].targets;
  expect(stale).toMatchObject({
    status: 5,
    error: { code: 'STALE' },
    volumes: [{ snapshot_count: 3, pins: [{ snapshot: old, target: dest }] }],
  });
  expect(target).toMatchObject({
    reachable: true,
    backup_count: 2,
    pending: [recent],
    newest: { name: old },
    last_error: null,
  });
  expect(Math.round(target.newest.age_seconds / 3600)).toBe(50);
  expect(target.free_bytes).toBe(statfsSync(dest).bavail * 4096);
  expect((await bash`flock ${dest}/.snapferry/target.lock ${BIN} status -c ${config} --max-age 3d`).status).toBe(0);

  targetDisk.unmount();
  await json('transfer', '-c', config);
  const away = await status();
  expect(away.status).toBe(0);
  expect(away.volumes[0].targets[0]).toMatchObject({
    reachable: false,
    newest: { name: old },
    pending: [recent],
    free_bytes: null,
    last_error: { message: expect.stringContaining('not mounted') },
  });
  const { stdout } = await snapferry('status', '-c', config, '--max-age', '1d');
  expect(stdout).toContain(`-> ${dest}  [UNREACHABLE]  [STALE]`);
  expect(stdout).toMatch(/kept +\.\.1\.{21}\|\.1\.1\.{9}\|/);

  targetDisk.mount();
  await succeed('transfer', '-c', config);
  expect(await status('--max-age', '3h')).toMatchObject({
    status: 0,
    volumes: [{ targets: [{ pending: [], last_error: null }] }],
  });
});

test('a backup that was made writable is not counted, and a source that is gone is stale', async () => {
  const { home, dest } = makePair();
  const { snapshots } = await succeed(home, dest);
  await succeed('status', '--max-age', '1h', home, dest);
  sh`btrfs property set -f ${dest}/${snapshots[0].name} ro false`;
  expect(await json('status', '--max-age', '1h', home, dest)).toMatchObject({
    status: 5,
    volumes: [{ targets: [{ pending: [snapshots[0].name] }] }],
  });
  const config = writeConfig(volume(home, []) + volume(`${home}-gone`, []));
  expect((await json('status', '-c', config)).status).toBe(3);
  expect((await json('status', '-c', config, '--max-age', '1d')).volumes.map(({ stale }) => stale)).toEqual([
    false,
    true,
  ]);
});

test('archives and shell commands have a status, and pass the doctor', async () => {
  const { home } = makePair();
  const targets = [`raw://${scratch()}/archives`, 'shell://cat > /dev/null'];
  const [{ name }] = (await succeed(home, targets)).snapshots;
  const [next] = (await succeed('snapshot', home)).snapshots;
  const expected = { reachable: true, backup_count: 1, newest: { name }, pending: [next.name] };
  expect((await succeed('status', '--max-age', '1h', home, targets)).volumes[0].targets).toMatchObject([
    expected,
    expected,
  ]);
  expect(await succeed('doctor', home, targets)).toMatchObject({ errors: 0, warnings: 0 });
});

test('with only_on_change, an old backup of an idle volume is not stale', async () => {
  const { home, folder, dest } = makePair();
  snapshot(home, `${folder}/${nameFrom(100)}`);
  const config = writeConfig(volume(home, [dest], `${PREFIX}\nonly_on_change = true`));
  expect((await succeed('run', '-c', config)).snapshots).toEqual([]);
  await succeed('status', '-c', config, '--max-age', '1d');
  const alone = writeConfig(volume(home, [], `${PREFIX}\nonly_on_change = true`));
  await succeed('status', '-c', alone, '--max-age', '1d');
  sh`echo changed > ${home}/greeting; sync -f ${home}`;
  expect((await json('status', '-c', alone, '--max-age', '1d')).status).toBe(5);
});

test("Prometheus's own parser reads the metrics, whatever a target is called", async () => {
  const { home, targetDisk } = makePair();
  const dest = `${targetDisk.path}/a "b" \\c\n} 1`;
  const config = writeConfig(volume(home, [dest, `${dest}/no/where`]));
  await json('run', '-c', config);
  const file = `${scratch()}/snapferry.prom`;
  expect(await snapferry('status', '-c', config, '--prometheus', '--max-age', '1h', '-o', file)).toMatchObject({
    status: 5,
    stdout: '',
  });
  const program = `import json, sys
from prometheus_client.parser import text_string_to_metric_families as read
print(json.dumps([each[:3] for family in read(open(sys.argv[1]).read()) for each in family.samples]))`;
  const samples = JSON.parse(sh`/usr/bin/python3 -c ${program} ${file}`);
  const values = (name: string) =>
    samples.filter((sample) => sample[0] === `snapferry_${name}`).map((sample) => sample[2]);
  expect(['target_up', 'target_failed', 'backups', 'pending_snapshots', 'backup_stale'].map(values)).toEqual([
    [1, 0],
    [0, 1],
    [1],
    [0, 1],
    [0, 1],
  ]);
  expect(samples.find(([name]) => name === 'snapferry_backups')[1]).toMatchObject({
    source: home,
    target: dest.replace('\n', '\\x0a'),
  });
  const families = (text: string) => text.match(/^# TYPE .*/gm);
  expect(families((await snapferry('status', '-c', config, '--prometheus', '--max-age', '1h')).stdout)).toEqual(
    families(readFileSync(file, 'utf8')),
  );
});

test('the timeline puts every time into one cell', () => {
  const hours = [-5, 0.5, 23.9, 24, 14 * 24, 56 * 24, ...Array(10).fill(400 * 24), 1e6];
  const times = hours.map((each) => new Date(Date.UTC(2025, 0, 1) - each * 3_600_000).toISOString());
  expect(timeline(times, '2025-01-01T00:00:00Z')).toBe(
    '2......................1|1............|1.....|1.........|+...1',
  );
});

test.each(['status', 'doctor'])("%s prints a target's text without its credentials", async (name) => {
  const { home } = makePair();
  const { stdout, stderr } = await snapferry(name, home, 'shell://API_TOKEN=hunter2 cat >/dev/null');
  expect(stdout).toContain('API_TOKEN=***');
  expect(stdout + stderr).not.toContain('hunter2');
});
