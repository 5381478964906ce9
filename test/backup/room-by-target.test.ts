import { mkdirSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { makePair, mount, onCleanup, scratch, subvolumesOn, visible } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';

const P = ['-p', 'home-'];
const MIB = 2 ** 20;

describe.each(['here', 'under serve', 'with btrfs-progs'])('%s', (way) => {
  async function reach(dest) {
    const server = way !== 'here' && (await startSshd(scratch(), onCleanup, { serve: way === 'under serve' }));
    return server ? [...server.flags, server.url(dest)] : [dest];
  }

  test.each([
    ['nodatacow', {}, 4],
    ['defaults', {}, 0],
    ['defaults', { SNAPFERRY_STREAM_VERSION: '1' }, 4],
    ['compress=zstd', { SNAPFERRY_STREAM_VERSION: '1' }, 0],
  ])('a compressed log is priced for a target with %s and %j', async (options, env, status) => {
    const { home, dest } = makePair({ source: { options: 'compress=zstd' }, target: { size: '300M', options } });
    sh`head -c 320M < <(yes 'a line of a log') > ${home}/log`;
    const report = await json(P, home, await reach(dest), { env });
    expect([report.status, report.transfers.length], report.stderr).toEqual([status, status === 0 ? 1 : 0]);
  });

  test.each([
    ['300M', 4],
    ['600M', 0],
  ])('extents that the kernel writes out again and again are priced before they fill %s', async (size, status) => {
    const { home, dest, targetDisk } = makePair({ target: { size } });
    // It no longer clones an extent that has over 1,024 references.
    sh`cd ${home}; head -c 256K /dev/urandom > 0; for n in $(seq 1100); do cp --reflink 0 $n; done`;
    const report = await json(P, home, await reach(dest));
    expect(report, report.stderr).toMatchObject({ status, warnings: [], transfers: [{ attempts: status ? 1 : 2 }] });
    expect(report.errors).toMatchObject(status ? [{ message: expect.stringMatching(/^not enough space at/) }] : []);
    expect(subvolumesOn(targetDisk.path)).toHaveLength(status ? 0 : 1);
  });

  test.each([
    ['raid1', ['1G', '512M', '512M']],
    ['raid10', ['1G', '512M', '512M', '512M', '512M']],
  ])('the room on %s over %j is what can really be written', async (profile, sizes) => {
    const { home } = makePair();
    const directory = scratch();
    const devices = sizes.map((size, index) => {
      const device = sh`truncate -s ${size} ${directory}/${index}; losetup --find --show ${directory}/${index}`;
      onCleanup(() => sh`losetup -d ${device}`);
      return device;
    });
    sh`mkfs.btrfs -q -K -d ${profile} -m raid1 ${devices}`;
    mount(devices[0], `${directory}/mnt`, devices.map((device) => `device=${device}`).join());
    await succeed('snapshot', P, home);
    const { space_check } = await succeed('estimate', '--check-space', P, home, await reach(`${directory}/mnt`));
    const held = sh`cd ${directory}/mnt; n=0; while fallocate -l 8M $n; do n=$((n + 1)); done; echo $n` * 8 * MIB;
    expect(Math.abs(space_check.available_bytes / held - 1)).toBeLessThan(0.05);
  });
});

function withLargeNested() {
  const pair = makePair({ target: { size: '400M' } });
  sh`cd ${pair.home}; for n in 1 2 3 4; do btrfs -q subvolume create $n; head -c 70M /dev/urandom > $n/f; done`;
  return pair;
}

test('the series of a recursive job must fit together, in a dry run too', async () => {
  const { home, dest, targetDisk } = withLargeNested();
  const needed = expect.stringMatching(/^not enough space at .* 280\.\d+ MiB are needed/);
  expect((await succeed('--dry-run', '--recursive', home, dest)).warnings).toEqual([needed]);
  expect(await json('--recursive', home, dest)).toMatchObject({ status: 4, errors: [{ message: needed }] });
  expect(subvolumesOn(targetDisk.path)).toEqual([]);
});

test('series that fit only as each one before is pruned are still sent', async () => {
  const { home, dest } = makePair({ target: { size: '480M' } });
  sh`cd ${home}; for n in 1 2 3; do btrfs -q subvolume create $n; done`;
  for (let run = 0; run < 2; run++) {
    sh`cd ${home}; for n in 1 2 3; do head -c 60M /dev/urandom > $n/f; done`;
    await succeed('--recursive', '-n', 1, home, dest);
  }
  expect(visible(dest)).toHaveLength(4);
});

test('two targets on one disk share its room', async () => {
  const { home, dest } = makePair({ target: { size: '400M' } });
  sh`head -c 170M /dev/urandom > ${home}/large`;
  expect(await json(home, dest, `${dest}2`)).toMatchObject({
    status: 3,
    transfers: [{ target: dest, status: 'done' }],
    errors: [{ message: expect.stringContaining(`not enough space at '${dest}2'`) }],
  });
});

test.each(['a nested subvolume', 'the source'])('a dry run works where %s is read-only', async (which) => {
  const { home, dest, sourceDisk } = makePair();
  mkdirSync(`${sourceDisk.path}/all`);
  sh`btrfs -q subvolume create ${home}/frozen; btrfs property set ${which === 'the source' ? home : `${home}/frozen`} ro true`;
  const folder = which === 'the source' ? ['-f', `${sourceDisk.path}/all/new`] : [];
  const { status, stdout, stderr } = await snapferry('--dry-run', '--recursive', folder, home, dest);
  expect([status, stderr, stdout.match(/ full /g).length]).toEqual([0, '', 2]);
  expect(subvolumesOn(sourceDisk.path)).toHaveLength(2);
});

test('a target is not called up to date when the snapshot has failed', async () => {
  const { home, dest } = makePair();
  await succeed(home, dest);
  const { status, stderr } = await snapferry('--before-snapshot', 'false', home, dest);
  expect([status, stderr]).toEqual([1, expect.not.stringContaining('up to date')]);
});
