import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { snapferry } from '../support/cli.js';
import { makePair, scratch, shown, snapshot, visible } from '../support/disk.js';
import { BIN, bash, ROOT, sh } from '../support/shell.js';
import { COMMAND, encode, streamOf } from '../support/streams.js';
import { expectBackupOf } from '../support/tree.js';

function threeSnapshots() {
  const { home, sourceDisk, targetDisk } = makePair({ source: { options: 'compress=zstd' } });
  const [one, two, three] = ['one', 'two', 'three'].map((name) => {
    sh`cd ${home}; seq 50000 > ${name}; cp --reflink one ${name}.copy; ln -s one ${name}.link`;
    return snapshot(home, `${sourceDisk.path}/${name}`);
  });
  return { home, one, two, three, into: targetDisk.path };
}

test('send writes the same bytes as btrfs send where nothing needs correcting', () => {
  const { home, one, two, three } = threeSnapshots();
  sh`cd ${home}; mkdir d; mv one d; ln two hard; echo more >> two; truncate -s 1M greeting; chmod 600 three; rm one.link; seq 300 > inline`;
  const four = snapshot(home, `${home}/../four`);
  for (const args of [
    [four],
    ['-p', one, four],
    ['--proto', 2, '-p', two, four],
    ['--compressed-data', four],
    ['--no-data', '-p', one, four],
    ['-c', one, '-c', two, three],
    ['-p', one, '-c', three, four],
    [one, two],
    ['-e', one, two, three],
  ]) {
    expect(sh`${BIN} send ${args} | sha1sum`, args.join(' ')).toBe(sh`btrfs send ${args} | sha1sum`);
  }
});

test('btrfs receive takes what send writes to a file', () => {
  const { one, two, into } = threeSnapshots();
  const file = `${scratch()}/stream`;
  sh`${BIN} send -f ${file} ${one}; btrfs receive -f ${file} ${into}; ${BIN} send --compressed-data -p ${one} ${two} | btrfs receive ${into}`;
  expectBackupOf(`${into}/two`, two);
});

test.each([[[]], [['-e']]])('receive takes several subvolumes from btrfs send %s', (flags) => {
  const { one, two, three, into } = threeSnapshots();
  sh`{ btrfs send ${one}; btrfs send ${[...flags, '-c', one, two, three]}; } | ${BIN} receive ${into}`;
  expectBackupOf(`${into}/three`, three);
  expect(readdirSync(into).sort()).toEqual(['one', 'three', 'two']);
  // btrfs-progs builds on our copy in turn.
  sh`btrfs -q subvolume delete ${into}/three; btrfs send -p ${two} ${three} | btrfs receive ${into}`;
  expectBackupOf(`${into}/three`, three);
});

test('receive names each subvolume as btrfs receive does, also one that then fails', async () => {
  const { one, two, into } = threeSnapshots();
  const file = `${scratch()}/stream`;
  sh`{ btrfs send ${one}; btrfs send -p ${one} ${two}; } > ${file}; mkdir ${into}/{ours,theirs,quiet}`;
  const theirs = await bash`btrfs receive -f ${file} ${into}/theirs`;
  expect(theirs).toEqual({ status: 0, stderr: 'At subvol one\n', stdout: 'At snapshot two\n' });
  expect(await snapferry('receive', '-f', file, `${into}/ours`)).toEqual(theirs);
  expect(await snapferry('receive', '-q', '-f', file, `${into}/quiet`)).toEqual({ status: 0, stdout: '', stderr: '' });
  expect((await snapferry('receive', '-f', file, `${into}/ours`)).stderr).toMatch(/^At subvol one\nerror: /);
});

test('receive -e leaves what follows the first stream unread', () => {
  const { one, two, into } = threeSnapshots();
  const rest = sh`{ btrfs send ${one}; btrfs send -p ${one} ${two}; } | { ${BIN} receive -e ${into}; sha1sum; }`;
  expect(rest).toBe(sh`btrfs send -p ${one} ${two} | sha1sum`);
  expect(visible(into)).toEqual(['one']);
});

test('receive -C takes parents only from under its directory, and -m from under the mount', async () => {
  const { one, two, into } = threeSnapshots();
  sh`mkdir ${into}/jail; btrfs send ${one} | ${BIN} receive -q ${into}`;
  const confined = await bash`btrfs -q send -p ${one} ${two} | ${BIN} receive -C ${into}/jail`;
  expect(confined.stderr).toContain('no read-only, unchanged copy');
  sh`btrfs send -p ${one} ${two} | ${BIN} receive -m ${into} ${into}/jail`;
  expectBackupOf(`${into}/jail/two`, two);
});

test('receive --dump prints what btrfs receive --dump does', () => {
  const { home, one } = threeSnapshots();
  sh`cd ${home}; mkdir 'a dir'; mv one 'a dir'; ln two hard; mknod node c 240 3; truncate -s 9 three; rm one.link; echo more >> two`;
  const four = snapshot(home, `${home}/../four`);
  // From a file, because btrfs receive --dump closes a pipe while btrfs send may still write to it.
  const file = `${scratch()}/stream`;
  sh`btrfs send -f ${file} -p ${one} ${four}`;
  const dump = (program) => sh`${program} receive --dump < ${file}`.replace(/ +/g, ' ');
  expect(dump(BIN)).toBe(dump('btrfs'));
});

const PUBLIC_STREAM = `${ROOT}/../shared/streams/multi-clone-src-v4.8.2.stream.xz`;

test.runIf(existsSync(PUBLIC_STREAM))("the parser reads a stream from btrfs-progs' own tests", () => {
  const lines = sh`xz -dc ${PUBLIC_STREAM} | ${BIN} receive --dump`.split('\n');
  expect(lines).toHaveLength(204 - 4);
  expect(lines.filter((line) => line.startsWith('clone '))).toHaveLength(2);
});

test('the commands that no kernel sends yet are applied', async () => {
  const { targetDisk } = makePair();
  const input = streamOf(
    encode(COMMAND.mkfile, { path: 'f' }),
    encode(COMMAND.fallocate, { path: 'f', fallocateMode: 0, offset: 0, size: 65536 }),
    encode(COMMAND.fileattr, { path: 'f', fileattr: (1 << 8) | (1 << 6) }),
  );
  expect(await snapferry('receive', targetDisk.path, { input })).toMatchObject({ status: 0 });
  expect(sh`stat -c '%s %b' ${targetDisk.path}/made/f`).toBe('65536 128');
  // No-dump is kept; immutable would block the next incremental.
  expect(sh`lsattr ${targetDisk.path}/made/f`).toMatch(/^-+d-+ /);
});

test.each([
  [0, true],
  [3, true],
  [2, false],
])('with --max-errors %i, a stream with two errors is never marked received', async (limit, isKept) => {
  const { targetDisk } = makePair();
  const input = streamOf(
    encode(COMMAND.unlink, { path: 'missing' }),
    encode(COMMAND.write, { path: 'missing', offset: 0, data: 'x' }),
    encode(COMMAND.mkfile, { path: 'f' }),
    encode(COMMAND.write, { path: 'f', offset: 0, data: 'salvaged' }),
  );
  const { status, stderr } = await snapferry('receive', '--max-errors', limit, targetDisk.path, { input });
  expect(status).toBe(1);
  expect(visible(targetDisk.path)).toEqual([]);
  const kept = /\.snapferry\/incomplete-\w+/.exec(stderr)?.[0];
  expect(kept !== undefined).toBe(isKept);
  if (!kept) return;
  expect(readFileSync(`${targetDisk.path}/${kept}/f`, 'utf8')).toBe('salvaged');
  expect(shown(`${targetDisk.path}/${kept}`, 'Received UUID')).toBe('-');
});

test('send refuses what it cannot send, before it touches the output file', async () => {
  const { home, one, into } = threeSnapshots();
  const file = `${scratch()}/stream`;
  const foreign = snapshot(into, `${into}/foreign`);
  sh`echo precious > ${file}`;
  for (const [args, message] of [
    [[home], 'is not read-only'],
    [['--proto', 9, one], 'no stream version 9'],
    [['-p', foreign, one], 'one filesystem'],
    [[scratch()], 'not a btrfs subvolume'],
  ]) {
    const { status, stderr } = await snapferry('send', '-f', file, args);
    expect(status).not.toBe(0);
    expect(stderr).toContain(message);
  }
  expect(sh`cat ${file}`).toBe('precious');
});
