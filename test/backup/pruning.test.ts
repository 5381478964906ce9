import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { makeDisk, makePair, snapshot, visible } from '../support/disk.js';
import { sh, start, until } from '../support/shell.js';
import { expectBackupOf } from '../support/tree.js';

const P = ['-p', 'home-'];
const day = (number) => `home-202401${String(number).padStart(2, '0')}-120000`;

function withDays(...days) {
  const pair = makePair();
  for (const number of days) snapshot(pair.home, `${pair.folder}/${day(number)}`);
  return pair;
}

test('-N and -n keep counts apart, and what a target would delete at once is not sent', async () => {
  const { home, folder, dest } = withDays(1, 2, 3, 4, 5);
  expect((await succeed('-S', '-N', 2, '-n', 3, P, home, dest)).transfers.map((each) => each.snapshot)).toEqual(
    [3, 4, 5].map(day),
  );
  expect([visible(folder), visible(dest)]).toEqual([[4, 5].map(day), [3, 4, 5].map(day)]);
  await succeed('--latest-only', '-n', 0, P, home, dest);
  expect([visible(folder).length, visible(dest).length]).toEqual([1, 4]);
});

test('each target can have its own tiers, and prune --dry-run gives the reasons', async () => {
  const { home, folder, targetDisk, dest } = withDays(1, 2, 8, 9, 10);
  const second = `${targetDisk.path}/second`;
  await succeed('transfer', P, home, dest, second);
  const args = [
    'prune',
    '--keep-snapshots',
    'daily=2',
    '--keep-backups',
    'weekly=2',
    '--keep-backups',
    'keep=1',
    P,
    home,
    dest,
    second,
  ];
  const { stdout } = await snapferry(args.flat(), '--dry-run');
  expect(stdout).toMatch(/keep +home-20240108-120000 +weekly 1 of 2/);
  expect(stdout).toMatch(/delete +home-20240102-120000 +older than min, and kept by no tier/);
  expect(stdout).toContain(`pinned for ${dest}`);
  expect(visible(dest)).toHaveLength(5);
  await succeed(args.flat());
  expect([visible(folder), visible(dest), visible(second)]).toEqual([[9, 10].map(day), [1, 8, 10].map(day), [day(10)]]);
});

test('rotated disks each stay incremental while the rest is pruned, until one is retired', async () => {
  const { home, folder, targetDisk, dest } = makePair();
  const run = async (...flags) => (await succeed('-N', 1, '-n', 2, flags, P, home, dest)).transfers.at(-1);
  const first = await run();
  const firstDisk = sh`btrfs filesystem show ${targetDisk.path}`.match(/uuid: (\S+)/)[1];
  targetDisk.unmount();
  expect((await json('-N', 1, P, home, dest)).status).toBe(1);
  const other = makeDisk({ at: targetDisk.path });
  await run('--adopt');
  const onOther = await run();
  expect(visible(folder)).toEqual([first.snapshot, onOther.snapshot]);

  other.unmount();
  targetDisk.mount();
  const back = (await succeed('-N', 1, '-n', 1, P, home, dest)).transfers;
  expect(back).toMatchObject([{ parent: first.snapshot }]);
  expectBackupOf(`${dest}/${back[0].snapshot}`, `${folder}/${back[0].snapshot}`);
  targetDisk.unmount();
  other.mount();
  expect((await run()).parent).not.toBeNull();

  expect(visible(folder)).toHaveLength(2);
  expect((await json('unpin', P, home, dest)).error.message).toContain(firstDisk);
  await succeed('unpin', '--disk', firstDisk, P, home, dest);
  await run();
  expect(visible(folder)).toHaveLength(1);
});

test("only the series' own read-only snapshots are deleted", async () => {
  const { home, folder, sourceDisk, dest } = withDays(5, 6);
  await succeed('-S', P, home, dest);
  const strangers = ['home-2-20240101-120000', 'home-20240101-120000.keep', day(2), day(3)];
  sh`btrfs -q subvolume create ${sourceDisk.path}/other`;
  for (const directory of [folder, dest]) {
    const origin = directory === folder ? home : `${dest}/..`;
    for (const name of strangers.slice(0, 2)) snapshot(origin, `${directory}/${name}`);
    sh`btrfs -q subvolume snapshot ${origin} ${directory}/${day(2)}`;
    snapshot(directory === folder ? `${sourceDisk.path}/other` : origin, `${directory}/${day(3)}`);
  }
  const [{ snapshot: newest }] = (await succeed('-N', 1, '-n', 1, P, home, dest)).transfers;
  for (const directory of [folder, dest]) expect(visible(directory)).toEqual([...strangers, newest].sort());
});

test('a backup is not deleted because its source is gone, and a future-dated one stays', async () => {
  const { home, folder, dest } = withDays(1, 2);
  snapshot(home, `${folder}/home-20990101-000000`);
  await succeed('-S', P, home, dest);
  sh`btrfs -q subvolume delete ${folder}/${day(1)}`;
  await succeed('-N', 1, P, home, dest);
  expect([visible(folder).length, visible(dest).length]).toEqual([2, 4]);
});

test('when the clock goes back, generations give the order', async () => {
  const { home, folder, dest } = makePair();
  const run = async (TZ) => (await succeed('-N', 1, '-n', 1, P, home, dest, { env: { TZ } })).transfers;
  const [first] = await run('Etc/GMT-2');
  const [second] = await run('Etc/GMT-1');
  expect(second.snapshot < first.snapshot).toBe(true);
  expect(await run('Etc/GMT-2')).toMatchObject([{ parent: second.snapshot }]);
  expect([visible(folder).length, visible(dest).length]).toEqual([1, 1]);
});

test('a snapshot that is being read cannot be deleted, and the rest still are', async () => {
  const { home, folder } = makePair();
  sh`head -c 20M /dev/urandom > ${home}/large`;
  for (const number of [1, 2, 3]) snapshot(home, `${folder}/${day(number)}`);
  const reader = start(
    'sh',
    ['-c', 'btrfs -q send "$0" | { head -c 20 >/dev/null; echo reading; read -r line <&3; }  ', `${folder}/${day(1)}`],
    { input: null, stdio: ['ignore', 'pipe', 'pipe', 'pipe'] },
  );
  await until(() => reader.output.stdout);
  const report = await json('prune', '-N', 1, P, home);
  reader.child.stdio[3].end();
  await reader.finished;
  expect(report).toMatchObject({ status: 1, errors: [{ message: expect.stringContaining(day(1)) }] });
  expect(visible(folder)).toEqual([1, 3].map(day));
});

test('an idle source makes no snapshot, although generations advance', async () => {
  const { home, dest } = makePair({ source: { options: 'strictatime' } });
  const taken = async () => (await succeed('--only-on-change', home, dest)).snapshots.length;
  expect([await taken(), await taken()]).toEqual([1, 0]);
  sh`cat ${home}/greeting; ls ${home}; sync -f ${home}`;
  expect(await taken()).toBe(0);
  for (const change of [
    'echo HELLO | dd of=greeting conv=notrunc',
    'chmod 600 greeting',
    'mkdir d; touch d/f',
    'rm d/f',
  ]) {
    sh`cd ${home}; eval ${change}`;
    expect([await taken(), await taken()], change).toEqual([1, 0]);
  }
});

test('data that reaches a file later than its ctime did is a change', async () => {
  const { home, dest } = makePair();
  const taken = async () => (await succeed('--only-on-change', home, dest)).snapshots.length;
  sh`cd ${home}; head -c 8K /dev/urandom > db`;
  expect([await taken(), await taken()]).toEqual([1, 0]);
  // A write during a snapshot leaves new extents under an old ctime. Only a rewrite by the kernel does so at will.
  sh`cd ${home}; ctime=$(stat -c %z db); btrfs filesystem defragment -czstd -f db; [ "$(stat -c %z db)" = "$ctime" ]`;
  expect([await taken(), await taken()]).toEqual([1, 0]);
});
