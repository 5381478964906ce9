import { readdirSync, readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { makeDisk, makePair, onCleanup, scratch, shown, snapshot, visible } from '../support/disk.js';
import { asIf, bySnapper, dropRecords, recordsIn, restoredText, subvolume } from '../support/pasts.js';
import { sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { ageKeys, startRcloneServer } from '../support/stores.js';

const readRecords = (store) =>
  recordsIn(store).map((name) => JSON.parse(readFileSync(`${store}/.snapferry/${name}`, 'utf8')));
const write = (home, text) => sh`echo ${text} > ${home}/greeting`;

test('a record says what its snapshot is, goes to the target, and goes away with it', async () => {
  const { home, folder, dest } = makePair();
  subvolume(`${home}/vm`, `${home}/cache`);
  const args = ['-p', 'home-', '--recursive', '--exclude', 'cache', '-N', 1, '-n', 1, home, dest];
  await succeed(args);
  const [outer, inner] = (await succeed(args)).snapshots;
  const record = readRecords(folder).find(({ name }) => name === outer.name);
  expect(record).toEqual({
    version: 1,
    identity: shown(outer.path, 'UUID'),
    name: outer.name,
    series: 'series-home-',
    sequence: 2,
    time: expect.stringMatching(/\.000Z$/),
    generation: Number(shown(outer.path, 'Gen at creation')),
    source: {
      host: hostname(),
      path: home,
      filesystem: sh`findmnt -no UUID -T ${home}`,
      subvolume: shown(home, 'UUID'),
      madeFrom: null,
    },
    nested: [{ path: 'vm', identity: shown(inner.path, 'UUID') }],
    leftOut: [{ path: 'cache', reason: 'excluded' }],
  });
  expect(Math.abs(Date.parse(record.time) - Date.now())).toBeLessThan(60_000);
  expect(recordsIn(folder)).toHaveLength(2);
  expect(readRecords(dest)).toEqual(readRecords(folder));
});

const KINDS = {
  'a btrfs folder': async (dest) => ({ url: dest }),
  'snapferry over ssh': (dest) => overSsh(dest, {}),
  'btrfs-progs over ssh': (dest) => overSsh(dest, { serve: false }),
  'an append-only server': (dest) => overSsh(dest, { forced: `snapferry serve --append-only --root ${dest}` }),
  archives: async (dest) => ({ url: `raw://${dest}` }),
  'archives over ssh': async (dest) => {
    const { url, flags } = await overSsh(dest, { serve: false });
    return { url: `raw+${url}`, flags };
  },
  rclone: async (dest) => ({ url: 'rclone:store:', ...(await startRcloneServer(dest)) }),
};

async function overSsh(dest, settings) {
  const { url, flags } = await startSshd(scratch(), onCleanup, settings);
  return { url: url(dest), flags };
}

test.each(Object.keys(KINDS))('with %s, the last backup made is restored after the clock was ahead', async (kind) => {
  const { home, dest } = makePair();
  sh`mkdir ${dest}`;
  const { url, flags = [], env = {} } = await KINDS[kind](dest);
  for (const [text, clock] of [
    ['old', '+400d'],
    ['new', ''],
  ]) {
    write(home, text);
    expect((await succeed(flags, home, url, asIf({ clock, env }))).warnings).toEqual([]);
  }
  expect(recordsIn(dest)).toHaveLength(2);
  expect(await restoredText(url, 'greeting', flags, { env })).toBe('new');
});

test('in an encrypted store a record names no path, and orders the backups without the key', async () => {
  const { home } = makePair();
  const [store, keys] = [scratch(), ageKeys()];
  subvolume(`${home}/secret-plans`);
  const first = await succeed(keys.write, '-p', 'home-', home, `raw://${store}`, asIf({ clock: '+400d' }));
  const second = await succeed(keys.write, '-p', 'home-', home, `raw://${store}`);
  expect(sh`cat ${store}/.snapferry/record-*; ls -AR ${store}`).not.toContain('secret-plans');
  const { items } = (await succeed('list', `raw://${store}`)).locations[0];
  expect(items.map(({ name }) => name)).toEqual([first, second].map(({ snapshots }) => snapshots[0].name));
  const restored = await succeed('restore', keys.read, `raw://${store}`, `${makeDisk().path}/back`);
  expect(restored.warnings).toEqual([expect.stringContaining("'secret-plans'")]);
});

test('backups with and without records are one series, in the order in which they were made', async () => {
  const { home, folder, dest } = makePair();
  const names = [];
  for (const [clock, isRecorded] of [
    ['+9d', false],
    ['-9d', false],
    ['-20d', true],
    ['-30d', true],
  ]) {
    write(home, clock);
    names.push((await succeed('-p', 'home-', home, dest, asIf({ clock }))).snapshots[0].name);
    if (!isRecorded) dropRecords(folder, dest);
  }
  for (const store of [folder, dest])
    expect((await succeed('list', store)).locations[0].items.map(({ name }) => name)).toEqual(names);
  await succeed('prune', '-N', 1, '-n', 1, '-p', 'home-', home, dest, asIf({ clock: '+10d' }));
  expect([visible(folder), visible(dest)]).toEqual([names.slice(-1), names.slice(-1)]);
});

test('archives without records are ordered by their chain when the clock was wrong', async () => {
  const { home } = makePair();
  const store = scratch();
  for (const clock of ['+400d', '+200d', '-9d']) {
    write(home, clock);
    await succeed(home, `raw://${store}`, asIf({ clock }));
  }
  dropRecords(store);
  expect(await restoredText(`raw://${store}`, 'greeting')).toBe('-9d');
});

test.each([
  ['empty', (path) => sh`: > ${path}`],
  ['from a later release', (path) => sh`sed -i 's/"version": 1/"version": 2/' ${path}`],
  ['a directory', (path) => sh`rm ${path}; mkdir ${path}`],
  ['made to lead outside', (path) => sh`sed -i 's#"path": "vm"#"path": "../vm"#' ${path}`],
])('a record that is %s is a warning, and the restore is whole', async (_how, spoil) => {
  const { home, dest, targetDisk } = makePair();
  subvolume(`${home}/vm`);
  await succeed('--recursive', home, dest);
  for (const name of recordsIn(dest)) spoil(`${dest}/.snapferry/${name}`);
  const { nested, stderr } = await succeed('restore', dest, `${targetDisk.path}/back`);
  expect(nested).toEqual(['vm']);
  expect(stderr).toMatch(/record-v1.* ignored/);
});

test("a claim that cannot be read stops only its own series' runs", async () => {
  const { home, dest } = makePair();
  await succeed('-p', 'a-', home, dest);
  sh`echo '{"version": 2}' > ${dest}/.snapferry/series-b-.target.json`;
  expect((await succeed('list', dest)).locations[0].items).toHaveLength(1);
  await succeed('-p', 'a-', home, dest);
  expect((await json('-p', 'b-', home, dest)).error.code).toBe('NEWER_FORMAT');
});

test('a target that refuses the record still takes the backup', async () => {
  const { home, dest } = makePair();
  await succeed(home, dest);
  const launcher = `${scratch()}/bin`;
  const sshd = await startSshd(launcher, onCleanup, { serve: false });
  // The far side's mv is the last step of writing a file.
  sh`printf '#!/bin/sh\ncase "$*" in *record-v1*) echo refused >&2; exit 1;; esac\nexec /bin/mv "$@"\n' > ${launcher}/bin/mv; chmod +x ${launcher}/bin/mv`;
  write(home, 'new');
  const { warnings } = await succeed(sshd.flags, home, sshd.url(dest));
  expect(warnings).toEqual([expect.stringContaining('cannot write the record')]);
  expect(await restoredText(dest, 'greeting')).toBe('new');
});

test('another time zone changes neither the order nor the times', async () => {
  const { home, dest } = makePair();
  for (const zone of ['Pacific/Kiritimati', 'America/Los_Angeles']) {
    write(home, zone);
    await succeed(home, dest, asIf({ zone }));
  }
  expect(await restoredText(dest, 'greeting')).toBe('America/Los_Angeles');
  for (const { time } of (await succeed('list', dest)).locations[0].items)
    expect(Math.abs(Date.parse(time) - Date.now())).toBeLessThan(60_000);
});

test.each([true, false])('a series goes on under another timestamp_format (with records: %s)', async (hasRecords) => {
  const { home, folder, dest, targetDisk } = makePair();
  const args = ['-p', 'home-', home, dest];
  const old = (await succeed('--timestamp-format', '%d.%m.%Y', args)).snapshots[0].name;
  if (!hasRecords) dropRecords(folder, dest);
  const { transfers } = await succeed('--timestamp-format', '%F_%H-%M', args);
  expect(transfers).toMatchObject([{ parent: old }]);
  expect((await succeed('verify', dest)).backups).toHaveLength(2);
  await succeed('restore', '--snapshot', old, dest, `${targetDisk.path}/back`);
  const { name } = (await succeed('-N', 1, '-n', 1, args)).snapshots[0];
  expect([visible(folder), visible(dest)]).toEqual([[name], [name]]);
});

test('a backup that the user has renamed is never pruned, and is restored by its name with what was nested in it', async () => {
  const { home, dest, targetDisk } = makePair();
  subvolume(`${home}/vm`);
  const { name } = (await succeed('--recursive', home, dest)).snapshots[0];
  sh`mv ${dest}/${name} ${dest}/before-the-upgrade`;
  expect(
    (await succeed('restore', '--snapshot', 'before-the-upgrade', dest, `${targetDisk.path}/back`)).nested,
  ).toEqual(['vm']);
  await succeed('-n', 1, '--recursive', home, dest);
  expect(visible(dest)).toContain('before-the-upgrade');
});

test.each([
  ['a btrfs folder', (dest) => dest],
  ['archives', (dest) => `raw://${dest}`],
])('a name that comes round again while the target is away gets another one in %s', async (_kind, urlOf) => {
  const { home, dest } = makePair();
  const args = ['--timestamp-format', '%F', '-N', 1, '-p', 'v-', home];
  const { name } = (await succeed(args, urlOf(dest))).snapshots[0];
  await succeed(args, urlOf(dest), asIf({ clock: '-3d' }));
  await succeed(args, urlOf(dest), asIf({ clock: '-3d' }));
  await succeed('prune', args, urlOf(dest));
  write(home, 'last');
  expect((await succeed(args)).snapshots[0].name).toBe(name);
  expect((await succeed('-S', args, urlOf(dest))).stderr).toContain(`as ${name}_1`);
  expect(await restoredText(urlOf(dest), 'greeting')).toBe('last');
  write(home, 'next');
  expect((await succeed(args, urlOf(dest))).transfers).toMatchObject([{ parent: name }]);
  expect(await restoredText(urlOf(dest), 'greeting')).toBe('next');
  expect(await restoredText(urlOf(dest), 'greeting', '--snapshot', name)).toBe('hello');
});

test('snapshots that were copied back in any order keep their order', async () => {
  const { home, folder, dest, targetDisk } = makePair();
  const names = [];
  for (const clock of ['-1d', '-3d', '-2d']) {
    write(home, clock);
    names.push((await succeed('-p', 'home-', home, dest, asIf({ clock }))).snapshots[0].name);
  }
  sh`btrfs -q subvolume delete ${folder}/home-*; rm -r ${folder}/.snapferry`;
  for (const index of [2, 1, 0]) sh`btrfs -q send ${dest}/${names[index]} | btrfs -q receive ${folder}`;
  const other = `${targetDisk.path}/other`;
  await succeed('-S', '-n', 1, '-p', 'home-', home, dest, other);
  expect([visible(dest), visible(other)]).toEqual([[names[2]], [names[2]]]);
});

test('an old snapper snapshot that is edited stays old', async () => {
  const { home, folder, dest } = makePair();
  subvolume(folder);
  for (const number of [1, 2, 3]) {
    write(home, number);
    bySnapper(home, number, `-${9 - number} days`);
  }
  await succeed('-n', 2, folder, dest);
  const old = `${folder}/1/snapshot`;
  sh`btrfs property set ${old} ro false; rm ${old}/greeting; btrfs property set ${old} ro true`;
  for (const _run of [1, 2]) expect((await succeed('-n', 2, folder, dest)).transfers).toEqual([]);
  expect(visible(dest)).toEqual(['2', '3']);
});

test("snapper's snapshots keep their order at the target when its clock and its numbers start again", async () => {
  const { home, folder, dest } = makePair();
  subvolume(folder);
  bySnapper(home, 90, '+300 days');
  await succeed(folder, dest);
  sh`btrfs -q subvolume delete ${folder}/90/snapshot; rm -r ${folder}/90`;
  write(home, 'new');
  bySnapper(home, 1);
  await succeed(folder, dest);
  expect(await restoredText(dest, 'greeting')).toBe('new');
});

test.each([
  ['a btrfs folder', (dest) => dest],
  ['archives', (dest) => `raw://${dest}`],
])('in %s, a backup that is dated in the future does not keep status green', async (_kind, urlOf) => {
  const { home, dest } = makePair();
  const status = (clock) => json('status', '--max-age', '36h', home, urlOf(dest), asIf({ clock }));
  await succeed(home, urlOf(dest), asIf({ clock: '+400d' }));
  expect((await status('+30d')).status).toBe(5);
  await succeed(home, urlOf(dest));
  expect([(await status('')).status, (await status('+30d')).status]).toEqual([0, 5]);
});

test('"up to date" is not said of a target when nothing usable was found', async () => {
  const { home, folder, dest } = makePair();
  const made = snapshot(home, `${folder}/other-20240101-000000`);
  const wrongPrefix = await succeed('transfer', '-p', 'home-', home, dest);
  expect(wrongPrefix.warnings).toEqual([expect.stringContaining("It has 'other-'")]);
  sh`btrfs property set ${made} ro false`;
  const writable = await succeed('transfer', '-p', 'other-', home, dest);
  expect(writable.warnings).toEqual([expect.stringMatching(/writable.*other-20240101/)]);
  expect(wrongPrefix.stderr + writable.stderr).not.toContain('up to date');
  expect(readdirSync(dest)).toEqual(['.snapferry']);
});
