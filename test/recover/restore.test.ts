import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, startSnapferry, succeed } from '../support/cli.js';
import { makeDisk, makePair, mount, onCleanup, scratch, snapshot, subvolumesOn, visible } from '../support/disk.js';
import { sh, until } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { expectSameTree } from '../support/tree.js';

const P = ['-p', 'home-'];
const day = (number) => `home-2024010${number}-120000`;

async function threeDays() {
  const pair = makePair();
  sh`head -c 2M /dev/urandom > ${pair.home}/large`;
  for (const number of [1, 2, 3]) {
    if (number !== 2) sh`echo day ${number} > ${pair.home}/diary`;
    snapshot(pair.home, `${pair.folder}/${day(number)}`);
  }
  await succeed('-S', P, pair.home, pair.dest);
  return pair;
}

test('the newest is the default; --snapshot, --before and --prefix choose another', async () => {
  const { home, dest } = await threeDays();
  const into = makeDisk().path;
  const chosen = async (...flags) =>
    (await succeed('restore', flags, dest, `${into}/${visible(into).length}`)).snapshot;
  expect([
    await chosen(),
    await chosen('--snapshot', day(1)),
    await chosen('--before', '2024-01-03'),
    await chosen('--before', '1d'),
  ]).toEqual([3, 1, 2, 3].map(day));
  expect((await json('restore', '--before', '2020-01-01', dest, `${into}/x`)).error.code).toBe('NOT_FOUND');
  expect((await json('restore', '--before', '01/02/2024', dest, `${into}/x`)).status).toBe(2);
  await succeed('-p', 'other-', home, dest);
  expect((await json('restore', dest, `${into}/x`)).error).toMatchObject({
    message: expect.stringMatching(/'home-': 3 backups.*\n.*'other-'/),
    hint: expect.stringContaining('--prefix'),
  });
  expect(await chosen('--prefix', 'home-')).toBe(day(3));
});

test('only the difference is sent if the machine has a related snapshot, and nothing if it has that one', async () => {
  const { folder, sourceDisk, dest } = await threeDays();
  expect(await succeed('restore', dest, `${sourceDisk.path}/same`)).toMatchObject({ stream_bytes: 0 });
  sh`btrfs -q subvolume delete ${folder}/${day(3)}`;
  const related = await succeed('restore', dest, `${sourceDisk.path}/related`);
  expect([related.parent, related.stream_bytes < 5000]).toEqual([day(2), true]);
  expectSameTree(`${sourceDisk.path}/related`, `${dest}/${day(3)}`);
  expect((await succeed('restore', '-I', dest, `${sourceDisk.path}/whole`)).stream_bytes).toBeGreaterThan(2 ** 21);
});

test('it never overwrites; --replace swaps, keeps the old one, and the series goes on incrementally', async () => {
  const { home, dest } = await threeDays();
  sh`echo unsaved > ${home}/diary`;
  expect((await json('restore', dest, home)).error.code).toBe('NAME_TAKEN');
  const { replaced } = await succeed('restore', '--replace', '--snapshot', day(1), dest, home);
  expect(sh`cat ${home}/diary ${replaced}/diary`).toBe('day 1\nunsaved');
  expect((await succeed('--adopt', P, home, dest)).transfers[0].stream_bytes).toBeLessThan(10_000);
  expect(visible(dest)).toHaveLength(4);
});

test('a restored root that is mounted by itself is still backed up incrementally', async () => {
  const { dest } = await threeDays();
  const [fresh, root] = [makeDisk().path, `${scratch()}/root`];
  await succeed('restore', dest, `${fresh}/@`);
  mount(sh`findmnt -no SOURCE ${fresh}`, root, 'subvol=@');
  expect((await succeed('--adopt', P, root, dest)).transfers[0].stream_bytes).toBeLessThan(10_000);
});

test('nested subvolumes are put back in place', async () => {
  const { home, dest } = makePair();
  sh`cd ${home}; mkdir a; for v in a/vm a/vm/inner; do btrfs -q subvolume create $v; echo $v > $v/f; done`;
  for (let run = 0; run < 2; run++) await succeed('--recursive', P, home, dest);
  for (const into of [`${makeDisk().path}/home`, `${home}-beside`]) {
    expect((await succeed('restore', dest, into)).nested).toEqual(['a/vm', 'a/vm/inner']);
    expectSameTree(into, home, '--skip=.snapshots');
    expect(sh`stat -c %i ${into}/a/vm/inner`).toBe('256');
    const { transfers } = await succeed('--adopt', '--recursive', P, into, dest);
    expect(transfers.map(({ parent }) => parent !== null)).toEqual([true, true, true]);
  }
  const file = `${scratch()}/f`;
  await succeed('restore', '--path', 'a/vm/inner/f', dest, file);
  expect(sh`cat ${file}`).toBe('a/vm/inner');
});

test('chattr flags come back, through changes and renames', async () => {
  const { home, dest } = makePair();
  sh`cd ${home}; mkdir vm logs; chattr +C vm; head -c 200K /dev/urandom > vm/disk; truncate -s 9M vm/disk; ln vm/disk vm/link
    setcap cap_net_raw+ep vm/disk; touch logs/log once m; chattr +a logs/log; chattr +i once; chattr +ADS logs; chattr +m m`;
  await succeed(home, dest);
  sh`cd ${home}; mv vm machines; chattr -i once; chattr +d greeting; chattr +i .`;
  const [{ snapshot: name }] = (await succeed(home, dest)).transfers;
  const into = `${makeDisk().path}/home`;
  await succeed('restore', dest, into);
  const flags = (root) => sh`cd ${root}; lsattr -d . * */*`;
  expect(flags(into)).toBe(flags(home));
  expectSameTree(into, `${home}/.snapshots/${name}`);
});

test('--path copies a directory with all it has, never over anything, and not through a symlink', async () => {
  const { home, dest } = makePair();
  const into = scratch();
  sh`cd ${home}; mkdir d; echo x > d/f; ln d/f d/g; setfacl -m u:7:r d/f; chown 7:8 d/f; truncate -s 1G d/sparse; mkfifo d/p; ln -s /etc out`;
  await succeed(home, dest);
  const forced = await startSshd(scratch(), onCleanup, { forced: `snapferry serve --root ${dest} --read-only` });
  const open = await startSshd(scratch(), onCleanup);
  for (const [name, location] of [
    ['local', [dest]],
    ['tar', [...open.flags, open.url(dest)]],
    ['confined', [...forced.flags, forced.url(dest)]],
  ]) {
    expect((await succeed('restore', '--path', 'd', location, `${into}/${name}`)).stream_bytes > 0).toBe(
      name === 'confined',
    );
    expectSameTree(`${into}/${name}`, `${home}/d`);
  }
  await succeed('restore', '--path', 'greeting', dest, into);
  const codeFor = async (path) => (await json('restore', '--path', path, dest, into)).error.code;
  expect([
    await codeFor('greeting'),
    await codeFor('nothing'),
    await codeFor('../x'),
    await codeFor('out/passwd'),
  ]).toEqual(['NAME_TAKEN', 'NOT_FOUND', 'USAGE', 'STREAM_UNSAFE']);
  expect(readdirSync(into).sort()).toEqual(['confined', 'greeting', 'local', 'tar']);
});

test('list --path shows each version once', async () => {
  const { dest } = await threeDays();
  expect((await succeed('list', '--path', 'diary', dest)).versions.map(({ backups }) => backups)).toEqual([
    [day(1), day(2)],
    [day(3)],
  ]);
  expect((await json('list', '--path', 'nothing', dest)).status).toBe(1);
});

test('a restore that is killed shows nothing, and the next one clears up', async () => {
  const { dest } = await threeDays();
  const into = makeDisk().path;
  const { child, finished } = startSnapferry('restore', '--rate-limit', '200K', dest, `${into}/home`);
  await until(() => subvolumesOn(into).length > 0);
  child.kill('SIGKILL');
  await finished;
  expect(visible(into)).toEqual([]);
  await succeed('restore', dest, `${into}/home`);
  expect(subvolumesOn(into)).toEqual([expect.stringContaining('.snapferry/restored-'), 'home']);
});
