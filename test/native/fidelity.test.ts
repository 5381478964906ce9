import { describe, expect, test } from 'vitest';
import { snapferry, succeed } from '../support/cli.js';
import { makePair, mount, scratch, snapshot, visible } from '../support/disk.js';
import { BIN, sh } from '../support/shell.js';
import { expectBackupOf, mutate, SILENT_FAULTS } from '../support/tree.js';

async function backUpAndCompare({ home, folder, dest }, env = {}) {
  const report = await succeed(home, dest, { env });
  const [transfer] = report.transfers;
  expectBackupOf(`${dest}/${transfer.snapshot}`, `${folder}/${transfer.snapshot}`);
  // A fallback to a full send would hide a wrong incremental.
  expect(report.warnings).toEqual([]);
  return transfer;
}

describe('random histories arrive identical', () => {
  test.each([
    ['plain disks', 'defaults', 'defaults', {}],
    ['zstd on both disks', 'compress-force=zstd', 'compress=zstd', {}],
    ['zlib to a plain disk', 'compress-force=zlib', 'defaults', {}],
    ['a plain disk to lzo', 'defaults', 'compress=lzo', {}],
    ['worker threads', 'compress=lzo', 'defaults', { SNAPFERRY_THREADS: '3' }],
    ['stream version 1', 'compress=zstd', 'defaults', { SNAPFERRY_STREAM_VERSION: '1' }],
  ])('with %s', async (name, source, target, env) => {
    const pair = makePair({ source: { options: source }, target: { options: target } });
    for (let round = 0; round < 5; round++) {
      mutate(pair.home, `${name} ${round}`, round === 0 ? 200 : 70);
      expect((await backUpAndCompare(pair, env)).parent === null).toBe(round === 0);
    }
  });
});

describe('where btrfs receive goes wrong', () => {
  test.each(SILENT_FAULTS)('$name', async ({ first, second }) => {
    const pair = makePair();
    for (const change of [first, second]) {
      sh`cd ${pair.home}; eval ${change}`;
      await backUpAndCompare(pair);
    }
  });

  test('a clone on a target that was remounted nodatasum', async () => {
    const pair = makePair();
    sh`cd ${pair.home}; head -c 1M /dev/urandom > a; fallocate -p -o 64K -l 128K a`;
    await backUpAndCompare(pair);
    sh`cd ${pair.home}; cp --reflink a b; mount -o remount,nodatasum ${pair.targetDisk.path}`;
    expect((await backUpAndCompare(pair)).stream_bytes).toBeLessThan(10_000);
  });

  test('an incremental through a bind mount of a plain directory', async () => {
    const { home, sourceDisk, targetDisk } = makePair();
    const one = snapshot(home, `${sourceDisk.path}/one`);
    sh`cp --reflink ${home}/greeting ${home}/copy; mkdir ${targetDisk.path}/plain ${targetDisk.path}/elsewhere`;
    const two = snapshot(home, `${sourceDisk.path}/two`);
    const bound = `${scratch()}/bound`;
    mount(`${targetDisk.path}/plain`, bound, 'bind');
    // No path leads from the bind mount to the parent.
    sh`btrfs -q send ${one} | ${BIN} receive ${targetDisk.path}/elsewhere; btrfs -q send -p ${one} ${two} | ${BIN} receive ${bound}`;
    expectBackupOf(`${bound}/two`, two);
  });
});

test('capabilities survive a later write and a later chown', async () => {
  const pair = makePair();
  for (const change of [':', 'echo more >> greeting', 'chown 7 greeting']) {
    sh`cd ${pair.home}; eval ${change}; setcap cap_net_raw+ep greeting`;
    await backUpAndCompare(pair);
  }
});

test('a backup inherits nothing from the folder that it is put in', async () => {
  const pair = makePair();
  sh`cd ${pair.targetDisk.path}; setfacl -d -m u:7:rwx .; chgrp 8 .; chmod g+s .; btrfs property set . compression zstd; mkdir ${pair.home}/d`;
  await backUpAndCompare(pair);
});

test.each(['zlib', 'zstd', 'lzo'])('%s extents are decoded where they cannot be written as they are', async (codec) => {
  const { home, sourceDisk, targetDisk } = makePair({ source: { options: `compress-force=${codec}` } });
  mutate(home, codec, 150);
  sh`cd ${home}; seq 200000 > numbers; seq 300 > inline; sync; dd if=/dev/urandom of=numbers bs=4K seek=3 count=1 conv=notrunc`;
  const one = snapshot(home, `${sourceDisk.path}/one`);
  const stream = `${scratch()}/stream`;
  sh`btrfs -q send --compressed-data -f ${stream} ${one}`;
  expect((await snapferry('receive', '--dump', '-f', stream)).stdout).toContain('encoded_write');
  expect(await snapferry('receive', '--force-decompress', '-f', stream, targetDisk.path)).toMatchObject({ status: 0 });
  expectBackupOf(`${targetDisk.path}/one`, one);
});

test('a kernel without openat2 is enough', async () => {
  const { home, folder, dest } = makePair();
  for (const round of [0, 1]) {
    mutate(home, `openat2 ${round}`, 100);
    sh`strace -f --seccomp-bpf -qq -o /dev/null -e trace=openat2 -e inject=openat2:error=ENOSYS ${BIN} ${home} ${dest}`;
  }
  expect(visible(dest)).toHaveLength(2);
  for (const name of visible(dest)) expectBackupOf(`${dest}/${name}`, `${folder}/${name}`);
});

test('more directories and a deeper tree than the receiver keeps open', async () => {
  const pair = makePair();
  sh`cd ${pair.home}; mkdir d{1..700}; for d in d*; do echo $d > $d/f; done; mkdir -p $(printf 'x/%.0s' {1..400})`;
  await backUpAndCompare(pair, { SNAPFERRY_THREADS: '2' });
});
