import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { makeDisk, makePair, mount, onCleanup, scratch, subvolumesOn, unmount, visible } from '../support/disk.js';
import { dropRecords, noise, subvolume } from '../support/pasts.js';
import { sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { expectSameTree } from '../support/tree.js';
import { ownState, P } from './rot.js';

const flagsIn = (root) => sh`cd ${root}; lsattr -d . * */* 2>/dev/null || :`;

test.each(['with', 'without'])(
  'nested subvolumes come back from a snapshot folder %s records, with their flags',
  async (records) => {
    const { home, folder, sourceDisk } = makePair();
    subvolume(`${home}/vm`, `${home}/cache`);
    sh`cd ${home}; echo x > vm/disk; chattr +a vm/disk; mkdir ${folder}; chattr +i .`;
    await succeed('--recursive', '--exclude', 'cache', P, home);
    if (records === 'without') {
      dropRecords(folder);
      sh`cd ${folder}/.snapferry; for f in *.source.json; do /usr/bin/python3 -c 'import json, sys
state = json.load(open(sys.argv[1])); state.pop("nestedIn", None); json.dump(state, open(sys.argv[1], "w"))' $f; done`;
    }
    const beside = await succeed('restore', folder, `${sourceDisk.path}/beside`);
    expect([beside.nested, beside.left_out]).toEqual([['vm'], ['cache']]);
    expect(flagsIn(beside.path)).toBe(flagsIn(home));
    const far = await succeed('restore', home, `${makeDisk().path}/far`);
    expect(sh`cd ${far.path}; cat vm/disk; lsattr -d vm/disk . | tr -d -`).toBe('x\na vm/disk\ni .');
  },
);

test('each subvolume that is left out has a usable directory, with the owner of the one above', async () => {
  const { home, dest, sourceDisk } = makePair();
  sh`mkdir ${home}/alice; chown 7:8 ${home}/alice`;
  subvolume(`${home}/.snapshots`, `${home}/alice/cache`, `${home}/alice/cache/inner`);
  await succeed('--exclude', 'alice/cache', P, home, dest);
  for (const into of [`${sourceDisk.path}/beside`, `${makeDisk().path}/far`]) {
    expect((await succeed('restore', dest, into)).left_out).toContain('alice/cache');
    expect(sh`stat -c %y ${into}/alice`).toBe(sh`stat -c %y ${home}/alice`);
    expect(sh`cd ${into}; ls -A alice/cache; mkdir alice/cache/x; stat -c %u:%g alice/cache; find . -inum 2`).toBe(
      '7:8',
    );
    await succeed('--adopt', P, into, dest);
    sh`btrfs -q subvolume delete ${dest}/${visible(dest).at(-1)}`;
  }
});

test('a nested subvolume whose backup never arrived is named by restore and by verify', async () => {
  const { home, dest } = makePair({ target: { size: '300M' } });
  subvolume(`${home}/vm`);
  noise(`${home}/vm/disk`, '250M');
  const into = `${makeDisk().path}/home`;
  await json('--recursive', P, home, dest);
  expect((await json('restore', dest, into)).error.hint).toContain(`${home}/vm`);
  await json('-S', '--no-check-space', '--recursive', P, home, dest);
  expect(await succeed('restore', dest, into)).toMatchObject({
    left_out: ['vm'],
    warnings: [expect.stringContaining("'vm'")],
  });
  expect((await succeed('verify', dest)).stderr).toContain("'vm'");
});

test.each(['btrfs', 'archives'])(
  '%s: an older backup is built on a newer snapshot, whatever that has in the way',
  async (kind) => {
    const { home, sourceDisk, ...pair } = makePair();
    const store = kind === 'btrfs' ? pair.dest : `raw://${scratch()}`;
    const folder = `${sourceDisk.path}/snapshots`;
    sh`cd ${home}; mkdir cow locked cache; echo one > log; chattr +a log; echo x > cache/f; echo x > locked/f; touch once; chattr +i once
    head -c 100K /dev/urandom > cow/photo; head -c 100K /dev/urandom > image; head -c 4M /dev/urandom > large`;
    const run = async () => (await succeed('-f', folder, '--exclude', '**', P, home, store)).transfers[0].snapshot;
    const change = () =>
      sh`cd ${home}; echo two >> log; chattr -i once; rm once cow/photo locked/f; rm -r cache; chattr +C cow; chattr +i locked
      truncate -s 0 image; chattr +C image; echo new > image; btrfs -q subvolume create cache; btrfs -q subvolume create added; chattr +dA large`;
    // Archives can only go forward, so there the local snapshot is the older one.
    const first = await run();
    let flags = flagsIn(home);
    change();
    const second = await run();
    let wanted = first;
    if (kind === 'archives') {
      sh`cd ${home}; chattr -a log; rm log; chattr -i locked; touch locked/g; chattr -C cow; echo x > cow/g; chattr -dA large
      btrfs -q subvolume delete cache added; mkdir cache; touch cache/h`;
      flags = flagsIn(home);
      wanted = await run();
    }
    const original = `${makeDisk().path}/original`;
    await succeed('restore', '--snapshot', wanted, store, original);
    sh`btrfs -q subvolume delete ${folder}/${wanted}`;
    const report = await succeed('restore', '--snapshot', wanted, store, `${sourceDisk.path}/old`);
    expect([report.parent, report.stream_bytes < 2 ** 20]).toEqual([second, true]);
    expectSameTree(report.path, original);
    expect(flagsIn(report.path)).toBe(flags);
  },
);

test('a disk that rejects an xattr gets the rest: the compression property unasked, others with --skip-xattr', async () => {
  const { home, dest } = makePair();
  sh`chattr +c ${home}/greeting`;
  await succeed(P, home, dest);
  const { warnings, path } = await succeed('restore', dest, `${makeDisk({ options: 'nodatacow' }).path}/home`);
  expect([warnings, sh`cat ${path}/greeting`]).toEqual([
    [expect.stringContaining("btrfs.compression of 'greeting'")],
    'hello',
  ]);
  sh`setfacl -m u:7:r ${home}/greeting`;
  await succeed(P, home, dest);
  const pool = makeDisk({ options: 'noacl' }).path;
  expect((await json('restore', dest, `${pool}/home`)).error.hint).toContain('--skip-xattr');
  await succeed('restore', '--skip-xattr', 'system.posix_acl_access', dest, `${pool}/home`);
  expect(subvolumesOn(pool)).toEqual(['home']);
});

test('the hidden copy of a trial restore goes with the next run or restore, and until then doctor names it', async () => {
  const { home, dest } = makePair();
  const [pool, state] = [makeDisk().path, ownState()];
  await succeed(P, home, dest, state);
  const hidden = () => subvolumesOn(pool).filter((path) => path.includes('restored-'));
  const trial = async () => {
    await succeed('restore', '-I', dest, `${pool}/trial`, state);
    sh`btrfs -q subvolume delete ${pool}/trial`;
  };
  await succeed('restore', '-I', dest, `${pool}/kept`, state);
  const kept = hidden();
  await trial();
  await trial();
  const orphans = hidden().filter((path) => !kept.includes(path));
  const named = (await json('doctor', P, home, dest, state)).findings.filter(({ message }) =>
    message.includes('restored-'),
  );
  expect([orphans.length, named.map(({ message }) => message)]).toEqual([1, [expect.stringContaining(orphans[0])]]);
  await succeed(P, home, dest, state);
  expect(hidden()).toEqual(kept);
  sh`btrfs -q subvolume delete ${pool}/kept`;
  await succeed(P, home, dest, state);
  expect([readdirSync(pool), readdirSync(`${state.env.SNAPFERRY_STATE_DIR}/restores`)]).toEqual([[], []]);
});

test('behind a mount point of its own, a restored subvolume loses its hidden copy too, or doctor names it', async () => {
  const { home, dest } = makePair();
  const [pool, mounted, state] = [makeDisk().path, `${scratch()}/home`, ownState()];
  await succeed(P, home, dest, state);
  for (const name of ['home', 'other']) await succeed('restore', '-I', dest, `${pool}/${name}`, state);
  const device = sh`findmnt -no SOURCE ${pool}`;
  mount(device, mounted, 'subvol=home');
  const hidden = () => subvolumesOn(mounted).filter((path) => path.includes('restored-'));
  const job = ['-p', 'mounted-', mounted, dest];
  const named = async () =>
    (await json('doctor', job, state)).findings.flatMap(({ message }) => /restored-[\w-]+/.exec(message) ?? []);
  expect(await named()).toEqual([]);
  unmount(pool);
  await succeed(job, state);
  const [before, unreachable] = [hidden(), await named()];
  expect([before.length, unreachable.length]).toEqual([2, 1]);
  mount(device, pool, 'subvolid=5');
  await succeed(job, state);
  expect(hidden()).toEqual(before.filter((path) => !path.includes(unreachable[0])));

  const { url, flags } = await startSshd(scratch(), onCleanup);
  const other = `${scratch()}/other`;
  mount(device, other, 'subvol=other');
  await succeed('-p', 'other-', flags, url(other), dest, state);
  expect(hidden()).toEqual([]);
});

test('an empty folder gives way, an empty mount point gets the backup inside, and no advice is false', async () => {
  const { home, dest } = makePair();
  await succeed(P, home, dest);
  const [pool, fresh] = [makeDisk().path, makeDisk().path];
  sh`mkdir ${pool}/empty ${pool}/full; touch ${pool}/full/f`;
  expect((await succeed('restore', dest, `${pool}/empty`)).path).toBe(`${pool}/empty`);
  expect((await succeed('restore', dest, fresh)).path).toBe(`${fresh}/${visible(dest)[0]}`);
  expect(sh`cat ${pool}/empty/greeting ${fresh}/*/greeting`).toBe('hello\nhello');
  for (const taken of [`${pool}/full`, fresh])
    expect((await json('restore', dest, taken)).error.hint).toMatch(/^Choose a new path\./);
});
