import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MIB, markedFile, P, rot } from '../recover/rot.js';
import { json, startSnapferry, succeed } from '../support/cli.js';
import { makePair, onCleanup, scratch, snapshot, visible } from '../support/disk.js';
import { volume, writeConfig } from '../support/setups.js';
import { sh, until } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { expectBackupOf, expectSameTree } from '../support/tree.js';

const [FIRST, SECOND] = ['home-20240101-000000', 'home-20240102-000000'];
const RUN = ['-S', ...P];
const FLIP = 'printf ~ | dd bs=1 seek=3000000 conv=notrunc status=none';
const SAVED_ANEW = `cp --reflink=never file new; ${FLIP} of=new; mv new file`;
const REWRITTEN = 'dd if=file of=file bs=1M conv=notrunc status=none';

/** A file of 8 MiB and a bit, in a first snapshot. `change` makes the second. */
function withFile(disks = {}, fill = 'head -c 8388700 /dev/urandom') {
  const pair = makePair(disks);
  sh`cd ${pair.home}; eval ${fill} > file`;
  snapshot(pair.home, `${pair.folder}/${FIRST}`);
  const change = (how: string): string => {
    sh`cd ${pair.home}; eval ${how}`;
    return snapshot(pair.home, `${pair.folder}/${SECOND}`);
  };
  return { ...pair, change };
}

const exclusiveBytes = (path: string): number =>
  Number(sh`btrfs filesystem du -s --raw ${path} | awk 'NR == 2 { print $2 }'`);

test.each([
  ['rewritten unchanged', REWRITTEN, 0],
  ['emptied and written again', 'cp --reflink=never file ../copy; cat ../copy | cat > file', 0],
  ['defragmented with compression', 'btrfs filesystem defragment -f -czstd file', 0, 'seq 1200000'],
  ['saved anew with one byte changed', SAVED_ANEW, 4096],
  ['compressed, and saved anew with one byte changed', SAVED_ANEW, 4096, 'seq 1200000', 'compress=zstd'],
  ['saved anew and longer', '{ cat file; head -c 100000 /dev/urandom; } | cat > new; mv new file', 100_000],
  ['saved anew and shorter', 'head -c 5000000 file | cat > new; mv new file', 0],
  ['moved, and then rewritten', `${REWRITTEN}; mkdir d; mv file d/other`, 0],
])('of a file that was %s, only the difference is sent and stored', async (_, how, differing, fill, options) => {
  const { home, folder, dest, change } = withFile({ source: { options } }, fill);
  await succeed(RUN, home, dest);
  const second = change(how);
  const estimated = async (...flags) => (await succeed('estimate', flags, folder, dest)).snapshots[0];
  const [plain, delta] = [await estimated(), await estimated('--delta')];
  const [sent] = (await succeed(RUN, '--delta', '--verify', home, dest)).transfers;
  expectBackupOf(`${dest}/${SECOND}`, second);
  expect([delta.stream_bytes, delta.method]).toEqual([sent.stream_bytes, 'exact']);
  expect(plain.stream_bytes).toBeGreaterThan(300_000);
  // The last, partial block always goes.
  expect(sent.stream_bytes).toBeLessThan(differing + 6000);
  expect(exclusiveBytes(`${dest}/${SECOND}`)).toBeLessThanOrEqual(differing + 8192);
});

test('data that is all new costs not a byte more, and zeros over a hole are still data', async () => {
  const { home, folder, dest, change } = withFile();
  await succeed(RUN, home, dest);
  sh`truncate -s 1M ${home}/sparse`;
  snapshot(home, `${folder}/home-20240101-120000`);
  await succeed(RUN, home, dest);
  const second = change('head -c 8M /dev/urandom > file; head -c 1M /dev/zero > sparse');
  const [plain] = (await succeed('estimate', folder, dest)).snapshots;
  expect((await succeed(RUN, '--delta', home, dest)).transfers[0].stream_bytes).toBe(plain.stream_bytes);
  expectBackupOf(`${dest}/${SECOND}`, second);
});

test.each(['btrfs-progs', 'serve', 'a pull', 'archives', 'a shell command'])('a delta works with %s', async (kind) => {
  const { home, dest, targetDisk, change } = withFile();
  const server = await startSshd(scratch(), onCleanup, { serve: kind !== 'btrfs-progs' });
  const ends = {
    'a pull': [server.url(home), dest],
    archives: [home, `raw://${dest}`],
    'a shell command': [home, `shell://btrfs -q receive ${targetDisk.path}`],
  }[kind] ?? [home, server.url(dest)];
  await succeed(RUN, '--delta', server.flags, ends);
  const second = change(SAVED_ANEW);
  const { transfers, warnings } = await succeed(RUN, '--delta', server.flags, ends);
  expect([transfers[0].stream_bytes < 10_000, warnings]).toEqual([true, []]);
  if (kind === 'archives') await succeed('restore', ends[1], `${targetDisk.path}/${SECOND}`);
  expectSameTree(`${/archives|shell/.test(kind) ? targetDisk.path : dest}/${SECOND}`, second);
});

test('the config key turns it on, for a dry run too, and it is off by default', async () => {
  const { home, dest, change } = withFile();
  await succeed(RUN, home, dest);
  change(REWRITTEN);
  const bytesWith = async (keys) => {
    const file = writeConfig(volume(home, [dest], `snapshot_prefix = "home-"\nretention = { min = "all" }\n${keys}`));
    return (await succeed('transfer', '--dry-run', '-c', file)).transfers[0].stream_bytes;
  };
  expect(await bytesWith('')).toBeGreaterThan(8 * MIB);
  expect(await bytesWith('delta = true')).toBeLessThan(6000);
});

test('a source with only btrfs-progs sends everything, and says so', async () => {
  const { home, dest } = withFile();
  const server = await startSshd(scratch(), onCleanup, { serve: false });
  const { warnings } = await succeed(RUN, '--delta', server.flags, server.url(home), dest);
  expect(warnings).toEqual([expect.stringContaining('--delta has no effect')]);
});

test('a delta fits where the whole file would not', async () => {
  const { home, dest, change } = withFile({ target: { size: '400M' } }, 'head -c 120M /dev/urandom');
  await succeed(RUN, home, dest);
  const second = change(SAVED_ANEW);
  expect((await json(RUN, home, dest)).error.code).toBe('NO_SPACE');
  await succeed(RUN, '--delta', home, dest);
  expectBackupOf(`${dest}/${SECOND}`, second);
});

test.each([
  ['rewritten', REWRITTEN],
  ['saved anew', SAVED_ANEW],
])("a file that was %s takes nothing from where its parent's backup is damaged", async (_, how) => {
  const { home, folder, dest, targetDisk } = makePair();
  markedFile(`${home}/file`, 'THE-PHOTO', 4 * MIB);
  await succeed(P, home, dest);
  rot(targetDisk, 'THE-PHOTO');
  expect((await json('verify', dest)).status).toBe(5);
  sh`cd ${home}; eval ${how}`;
  const [sent] = (await succeed(P, '--delta', home, dest)).transfers;
  expect(sent.stream_bytes).toBeLessThan(MIB);
  expectBackupOf(`${dest}/${sent.snapshot}`, `${folder}/${sent.snapshot}`);
});

test('a parent that cannot be read at the source only makes the delta longer', async () => {
  const { home, dest, sourceDisk, change } = withFile(
    {},
    '{ head -c 1M /dev/urandom; echo THE-OLD; head -c 3M /dev/urandom; }',
  );
  await succeed(RUN, home, dest);
  const second = change('sed s/THE-OLD/THE-NEW/ file > new; mv new file');
  rot(sourceDisk, 'THE-OLD');
  expect((await succeed(RUN, '--delta', home, dest)).transfers[0].stream_bytes).toBeLessThan(MIB);
  expectBackupOf(`${dest}/${SECOND}`, second);
});

test('an interrupted delta goes on from its checkpoint, also where file handles are forbidden', async () => {
  const { home, dest, change } = withFile({}, 'head -c 24M /dev/urandom');
  await succeed(RUN, home, dest);
  const second = change(
    'cp --reflink=never file new; for at in $(seq 0 2 22); do dd if=/dev/urandom of=new bs=1M seek=$at count=1 conv=notrunc; done; mv new file',
  );
  const run = startSnapferry(RUN, '--delta', '--rate-limit', '4M', '--checkpoint-bytes', '2M', home, dest);
  await until(() => readdirSync(`${dest}/.snapferry`).some((name) => name.startsWith('checkpoint')));
  run.child.kill('SIGTERM');
  await run.finished;
  expect(visible(dest)).toEqual([FIRST]);
  const forbidden = ['-e', 'trace=open_by_handle_at', '-e', 'inject=open_by_handle_at:error=EPERM'];
  const under = ['strace', '-f', '--seccomp-bpf', '-qq', '-o', '/dev/null', ...forbidden];
  const [sent] = (await succeed(RUN, '--delta', home, dest, { under })).transfers;
  expect([sent.resumed_bytes > MIB, sent.stream_bytes < 13 * MIB]).toEqual([true, true]);
  expectBackupOf(`${dest}/${SECOND}`, second);
});
