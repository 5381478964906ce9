import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { json, snapferry, startSnapferry, succeed } from '../support/cli.js';
import { makeDisk, makePair, onCleanup, scratch, snapshot, visible } from '../support/disk.js';
import { BIN, bash, sh, until } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { COMMAND, withoutCommands } from '../support/streams.js';
import { expectBackupOf, expectSameTree } from '../support/tree.js';

const RUN = ['-S', '-p', 'home-'];
const ZSTD = { source: { options: 'compress=zstd' } };
const day = (number) => `home-2024010${number}-000000`;
const SHORT_INLINE = (name, size = '4096') => `seq -f 'line %g' 200 > ${name}; fallocate -l ${size} ${name}`;

/** Each file has a first and a second state, between which the kernel's own stream goes wrong or wastes room. */
const TRAPS = {
  keepsOldBytes: ['head -c 16K /dev/urandom > $f', SHORT_INLINE('$f', '16K')],
  keepsOldTail: ['head -c 4K /dev/urandom > $f', SHORT_INLINE('$f')],
  isNew: [':', SHORT_INLINE('$f', '3000')],
  isOld: [SHORT_INLINE('$f'), 'rm $f'],
  regainsItsTail: [
    'head -c 8K /dev/urandom > $f.whole; cp --reflink $f.whole $f; truncate -s 2049 $f',
    'cp --reflink $f.whole $f',
  ],
  decodesShort: [
    'head -c 16K /dev/urandom > $f',
    "seq -f 'line %g' 900 > $f; truncate -s 4097 $f; fallocate -l 4195 $f",
  ],
  isPreallocated: ['echo head > $f', 'fallocate -l 20M $f'],
  isZeroed: ['head -c 64K /dev/urandom > $f', 'fallocate -z -o 8K -l 100K $f'],
  staysCompressed: [':', "head -c 30M < <(yes 'a line of a log') > $f"],
};

/** Three snapshots: the first state, the second, and the first again, whose parent is then its descendant. */
function withTraps(target = {}) {
  const pair = makePair({ ...ZSTD, target });
  for (const step of [0, 1]) {
    for (const [name, steps] of Object.entries(TRAPS)) sh`cd ${pair.home}; f=${name}; eval ${steps[step]}`;
    snapshot(pair.home, `${pair.folder}/${day(step + 1)}`);
  }
  snapshot(`${pair.folder}/${day(1)}`, `${pair.folder}/${day(3)}`);
  const expectAllIn = (directory, ...flags) => {
    for (const name of [1, 2, 3].map(day)) expectBackupOf(`${directory}/${name}`, `${pair.folder}/${name}`, ...flags);
  };
  return { ...pair, expectAllIn };
}

/** Returns the length of each stream, which the estimate must have known. */
async function sendAsEstimated(...args) {
  const { snapshots } = await succeed('estimate', '-p', 'home-', ...args);
  const { transfers, warnings } = await succeed(RUN, ...args);
  expect(warnings).toEqual([]);
  expect(transfers.map((each) => [each.parent, each.stream_bytes])).toEqual(
    snapshots.map((each) => [each.parent ?? null, each.stream_bytes]),
  );
  return transfers.map((each) => each.stream_bytes);
}

describe('what the kernel would get wrong arrives right, small and as estimated', () => {
  test.each(['defaults', 'nodatasum'])('on a local disk with %s', async (options) => {
    const { home, dest, expectAllIn } = withTraps({ options });
    expect(Math.max(...(await sendAsEstimated(home, dest)))).toBeLessThan(2 ** 21);
    expectAllIn(dest);
  });

  test.each([
    ['pushed under serve', true, true],
    ['pulled under serve', true, false],
    ['pushed to btrfs-progs', false, true],
  ])('%s', async (_name, serve, pushes) => {
    const { home, dest, expectAllIn } = withTraps();
    const { flags, url } = await startSshd(scratch(), onCleanup, { serve });
    const lengths = await sendAsEstimated(flags, pushes ? [home, url(dest)] : [url(home), dest]);
    expect(Math.max(...lengths)).toBeLessThan(2 ** 21);
    expectAllIn(dest);
  });

  test('in archives', async () => {
    const { home, folder, dest } = withTraps();
    const store = `raw://${scratch()}`;
    expect(Math.max(...(await sendAsEstimated(home, store)))).toBeLessThan(2 ** 21);
    for (const name of [2, 3].map(day)) {
      await succeed('restore', '--no-incremental', '--snapshot', name, store, dest + name);
      expectSameTree(dest + name, `${folder}/${name}`);
    }
  });

  test('in the version 1 streams of a shell command', async () => {
    const { home, targetDisk, expectAllIn } = withTraps();
    const lengths = await sendAsEstimated(home, `shell://btrfs -q receive ${targetDisk.path}`);
    // The log is 30 MiB decoded, and what is preallocated would be 20 more.
    expect(lengths[1]).toBeLessThan(31 * 2 ** 20);
    expectAllIn(targetDisk.path, '--no-holes');
  });

  test.each([
    ['btrfs', ['btrfs', '-q', 'receive']],
    ['snapferry', [BIN, 'receive', '-q']],
  ])('from send into the receive of %s', (_name, receive) => {
    const { folder, targetDisk, expectAllIn } = withTraps();
    sh`cd ${folder}; for args in ${[day(1), `-p ${day(1)} ${day(2)}`, `-p ${day(2)} ${day(3)}`]}; do
      ${BIN} send -q --compressed-data $args | ${[...receive, targetDisk.path]}; done`;
    expectAllIn(targetDisk.path);
  });

  test('in a transfer that is resumed among them', async () => {
    const { home, folder, dest } = makePair(ZSTD);
    const each = (change) => sh`cd ${home}; for f in $(seq 30); do eval ${change}; done`;
    each('head -c 16K /dev/urandom > $f; touch $f.large');
    await succeed('-p', 'home-', home, dest);
    each(`${SHORT_INLINE('$f', '16K')}; head -c 1M /dev/urandom > $f.large`);
    const { child, finished } = startSnapferry(
      '-p',
      'home-',
      '--rate-limit',
      '5M',
      '--checkpoint-bytes',
      '3M',
      home,
      dest,
    );
    await until(() => readdirSync(`${dest}/.snapferry`).some((name) => name.startsWith('checkpoint')));
    child.kill('SIGKILL');
    await finished;
    const [{ snapshot: name, resumed_bytes }] = (await succeed(RUN, '--verify', home, dest)).transfers;
    expect(resumed_bytes).toBeGreaterThan(2 ** 21);
    expectBackupOf(`${dest}/${name}`, `${folder}/${name}`);
  });
});

test('an extent that decodes short is followed by zeros, whatever its decoder left there', () => {
  const { home, folder, targetDisk } = makePair({ source: { options: 'compress-force=zlib' } });
  sh`cd ${home}; for size in $(seq 4097 4140); do
    head -c $size < <(yes 'line 32') > $size; fallocate -l 4300 $size; done`;
  const one = snapshot(home, `${folder}/one`);
  sh`btrfs -q send --compressed-data ${one} | ${BIN} receive -q --force-decompress ${targetDisk.path}`;
  expectBackupOf(`${targetDisk.path}/one`, one);
});

test("an uncorrected stream, as in an older archive, leaves none of a file's old bytes", () => {
  const { home, folder, targetDisk } = makePair(ZSTD);
  sh`head -c 16K /dev/urandom > ${home}/f`;
  const one = snapshot(home, `${folder}/one`);
  sh`cd ${home}; eval ${SHORT_INLINE('f', '16K')}`;
  const two = snapshot(home, `${folder}/two`);
  sh`{ btrfs -q send ${one}; btrfs -q send --compressed-data -p ${one} ${two}; } | ${BIN} receive -q ${targetDisk.path}`;
  expectBackupOf(`${targetDisk.path}/two`, two, '--no-holes');
});

describe('a fault in an older backup is not inherited', () => {
  /** The first two backups come from the kernel's own streams, of which the second also lacks its holes. */
  function withFaultyBackups() {
    const pair = makePair(ZSTD);
    const { home, folder, dest } = pair;
    sh`cd ${home}; mkdir ${dest}; head -c 16K /dev/urandom | tee stale > sparse; eval ${SHORT_INLINE('punched')}`;
    sh`btrfs -q send --compressed-data ${snapshot(home, `${folder}/${day(1)}`)} | ${BIN} receive -q ${dest}`;
    sh`cd ${home}; eval ${SHORT_INLINE('stale', '16K')}; eval ${SHORT_INLINE('short')}; setcap cap_net_raw+ep short
      fallocate -p -l 4096 punched; fallocate -p -o 4K -l 4K sparse`;
    const stream = `${scratch()}/stream`;
    sh`btrfs -q send --compressed-data -f ${stream} -p ${folder}/${day(1)} ${snapshot(home, `${folder}/${day(2)}`)}`;
    writeFileSync(
      stream,
      withoutCommands(readFileSync(stream), (type, raw) => type === COMMAND.fallocate && raw.includes('sparse')),
    );
    sh`btrfs -q receive -f ${stream} ${dest}`;
    return pair;
  }

  test.each(['locally', 'under serve', 'with btrfs-progs'])('%s', async (way) => {
    const { home, folder, dest } = withFaultyBackups();
    // The run must manage without what this finds.
    const unshared = { env: { SNAPFERRY_STATE_DIR: scratch() } };
    const { backups } = await json('verify', '--level', 'full', '--source', home, '--snapshot', day(2), dest, unshared);
    expect(backups[0].problems.map(({ path }) => path)).toEqual(['punched', 'short', 'sparse', 'stale']);
    const server = way !== 'locally' && (await startSshd(scratch(), onCleanup, { serve: way === 'under serve' }));
    const ends = server ? [...server.flags, home, server.url(dest)] : [home, dest];

    sh`mv ${home}/stale ${home}/moved`;
    const third = snapshot(home, `${folder}/${day(3)}`);
    expect((await sendAsEstimated(ends))[0]).toBeGreaterThan(8192);
    // Zeros that the older backup has in place of holes are no fault, and stay.
    expectBackupOf(`${dest}/${day(3)}`, third, '--no-holes');
    // Once is enough: what follows holds only our own state file.
    snapshot(home, `${folder}/${day(4)}`);
    expect((await sendAsEstimated(ends))[0]).toBeLessThan(4096);
  });

  test('and the older one is mended by deleting it and sending it again', async () => {
    const { home, folder, dest } = withFaultyBackups();
    sh`btrfs -q subvolume delete ${dest}/${day(2)}`;
    await succeed(RUN, home, dest);
    expectBackupOf(`${dest}/${day(2)}`, `${folder}/${day(2)}`);
  });
});

describe('siblings that were written in one transaction', () => {
  function siblings(change: string) {
    const pair = makePair({ source: { options: 'commit=300' } });
    const twins = ['a', 'b'].map((name) => `${pair.sourceDisk.path}/${name}`);
    sh`for twin in ${twins}; do btrfs -q subvolume snapshot ${pair.home} $twin; done
      /usr/bin/python3 -c ${`import os, sys\na, b = sys.argv[1:]\n${change}`} ${twins}; sync -f ${pair.home}`;
    const [parent, child] = twins.map((twin, index) => snapshot(twin, `${pair.folder}/${day(index + 1)}`));
    return { ...pair, parent, child };
  }

  // A pair that is written within one tick of the clock has equal inodes. On some kernels that holds only once the
  // memory of earlier inodes is used up, since a new one takes its change counter from there.
  const IN_ONE_TICK = `
for name in range(1500):
    for root in a, b:
        file = os.open(f"{root}/f{name}", os.O_CREAT | os.O_WRONLY)
        os.write(file, root[-1].encode())
        os.close(file)`;

  test.each([
    ['symlinks', 'os.symlink("one", a + "/f"); os.symlink("two", b + "/f")'],
    ['a fifo and a file', 'os.mkfifo(a + "/f"); open(b + "/f", "w").close()'],
    ['a file and a directory', 'open(a + "/f", "w").close(); os.mkdir(b + "/f")'],
    ['files of one size and time', IN_ONE_TICK],
    ['devices', 'os.mknod(a + "/f", 0o20600, 259); os.mknod(b + "/f", 0o20600, 261)'],
  ])('are not built on if the kernel would confuse their %s', async (_name, change) => {
    const { home, folder, dest, parent, child } = siblings(change);
    expect((await bash`${BIN} send -p ${parent} ${child}`).stderr).toMatch(/would take 'f\d*' for a different file/);
    const store = `raw://${scratch()}`;
    const { snapshots } = await succeed('estimate', folder, dest);
    const { transfers, warnings } = await succeed(RUN, home, dest, store);
    expect(transfers.map((each) => each.parent)).toEqual([null, null, null, null]);
    expect(transfers.at(-1).stream_bytes).toBe(snapshots[1].stream_bytes);
    expect(warnings).toEqual(Array(2).fill(expect.stringContaining('sending it in full')));
    expectBackupOf(`${dest}/${day(2)}`, child);
    // The snapshots serve as backups here, and the disk has only the first of them.
    sh`btrfs -q subvolume delete ${dest}/${day(2)}`;
    await succeed('restore', folder, `${dest}/restored`);
    expectSameTree(`${dest}/restored`, child);
  });

  test('are built on where the kernel can tell them apart', async () => {
    const { home, dest, child } = siblings('open(a + "/f", "w").write("one"); open(b + "/g", "w").write("other")');
    expect((await succeed(RUN, home, dest)).transfers[1].parent).toBe(day(1));
    expectBackupOf(`${dest}/${day(2)}`, child);
  });
});

test('a new directory is not taken for the file that had its name', async () => {
  const { home, folder, dest } = makePair();
  sh`cd ${home}; mkdir d; head -c 20K /dev/urandom | tee name > d/inner`;
  await succeed('-p', 'home-', home, dest);
  sh`cd ${home}; mv name moved; mv d e; mkdir -p name/full d/inner/full later/full; truncate -s 5000 moved e/inner`;
  const { transfers, warnings } = await succeed('-p', 'home-', home, dest);
  expect([visible(dest).length, warnings]).toEqual([2, []]);
  expectBackupOf(`${dest}/${transfers[0].snapshot}`, `${folder}/${transfers[0].snapshot}`);
});

test("a hole in the kernel's own stream frees a last block that is cut short afterwards", async () => {
  const { home, folder } = makePair();
  const into = makeDisk().path;
  sh`head -c 40K /dev/urandom > ${home}/f`;
  const one = snapshot(home, `${folder}/one`);
  sh`cd ${home}; fallocate -p -o 4K -l 4K f; fallocate -p -o 16K -l 24K f; truncate -s 17000 f`;
  const two = snapshot(home, `${folder}/two`);
  const stream = `${scratch()}/stream`;
  sh`{ btrfs -q send ${one}; btrfs -q send --proto 2 -p ${one} ${two}; } > ${stream}`;
  expect(await snapferry('receive', '-f', stream, into)).toMatchObject({ status: 0 });
  expectBackupOf(`${into}/two`, two);
});
