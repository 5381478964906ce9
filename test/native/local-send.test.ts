import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { startSnapferry } from '../support/cli.js';
import { flipByteAfter, makePair, scratch, settle, snapshot } from '../support/disk.js';
import { BIN, bash, sh, until } from '../support/shell.js';
import { mutate } from '../support/tree.js';

const FORMATS = [[], ['--proto', 2], ['--compressed-data']];

const forbidHandles = (when) => [
  '-e',
  'trace=open_by_handle_at',
  '-e',
  `inject=open_by_handle_at:error=EPERM:when=${when}`,
];

/** Long and short files with odd ends, and compressed extents of which only parts are still in use. */
function addLongFiles(home) {
  sh`cd ${home}
    head -c 5000123 /dev/urandom > random; seq 400000 > numbers; seq 300 > inline; sync -f .
    for file in random numbers; do
      dd if=/dev/urandom of=$file bs=4K seek=3 count=1 conv=notrunc
      fallocate -p -o 1M -l 8K $file
    done
    truncate -s 2000001 numbers; truncate -s 1900 inline
    fallocate -l 1M reserved; dd if=/dev/urandom of=reserved bs=100K seek=2 count=4 conv=notrunc
    touch raw; chattr +C raw; head -c 700001 /dev/urandom >> raw`;
}

describe("a send has the same bytes as the kernel's", () => {
  test.each([
    ['defaults', []],
    ['compress-force=zstd', []],
    ['compress=lzo,nossd', ['-O', '^no-holes']],
    ['compress=zlib,max_inline=4000', ['--nodesize', '4096']],
  ])('over random histories on a disk with %s %s', (options, mkfs) => {
    const { home, folder } = makePair({ source: { options, mkfs } });
    const trace = `${scratch()}/trace`;
    addLongFiles(home);
    for (const round of [0, 1, 2]) {
      if (round > 0) mutate(home, `full send ${options} ${round}`, 250);
      const path = snapshot(home, `${folder}/${round}`);
      settle(home);
      const parents = round === 2 ? [[], ['-p', `${folder}/1`]] : [[]];
      for (const flags of FORMATS.flatMap((format) => parents.map((parent) => [...format, ...parent]))) {
        // A history can make files that need correcting, so there the kernel's send goes through us.
        const kernels =
          round > 0 && (flags.includes('--compressed-data') || flags.includes('-p'))
            ? sh`strace -f --seccomp-bpf -qq -o /dev/null ${forbidHandles('1+')} ${BIN} send ${[...flags, path]} | sha1sum`
            : sh`btrfs -q send ${[...flags, path]} | sha1sum`;
        const ours = sh`strace -f --seccomp-bpf -qq -o ${trace} -e trace=ioctl ${BIN} send ${[...flags, path]} | sha1sum`;
        expect(ours, `${path} with ${flags}`).toBe(kernels);
        // Handing over to the kernel would hide a wrong read.
        const sends = readFileSync(trace, 'utf8').match(/BTRFS_IOC_SEND, .*/g);
        expect(sends.filter((call) => !call.includes('NO_FILE_DATA'))).toEqual([]);
      }
    }
  });
});

test.each([
  ['from the start', '1+'],
  ['from some way in', '9+'],
])('the kernel takes over where opening files is forbidden %s', (_, when) => {
  const { home, folder } = makePair();
  const trace = `${scratch()}/trace`;
  sh`cd ${home}; for name in {1..120}; do head -c 100001 /dev/urandom > $name; done`;
  const path = snapshot(home, `${folder}/one`);
  const ours = sh`strace -f --seccomp-bpf -qq -o ${trace} ${forbidHandles(when)} ${BIN} send ${path} | sha1sum`;
  expect(ours).toBe(sh`btrfs -q send ${path} | sha1sum`);
  expect(readFileSync(trace, 'utf8')).toContain('INJECTED');
});

test('a copy that btrfs receive has not yet flushed can be sent on', () => {
  const { home, folder, targetDisk } = makePair({ target: { options: 'commit=300' } });
  addLongFiles(home);
  const copy = `${targetDisk.path}/one`;
  sh`btrfs -q send ${snapshot(home, `${folder}/one`)} | btrfs -q receive ${targetDisk.path}`;
  expect(sh`${BIN} send ${copy} | sha1sum`).toBe(sh`btrfs -q send ${copy} | sha1sum`);
});

test('a snapshot cannot be deleted or made writable until all its data is read', async () => {
  const { home, folder } = makePair();
  sh`head -c 100M /dev/urandom > ${home}/long`;
  const path = snapshot(home, `${folder}/one`);
  const { child, output } = startSnapferry('send', path);
  child.stdout.once('data', () => child.stdout.pause());
  await until(() => output.stdout);
  const isRefused = async (...args) => (await bash`btrfs ${args}`).status !== 0;
  expect(await isRefused('property', 'set', path, 'ro', 'false')).toBe(true);
  expect(await isRefused('subvolume', 'delete', path)).toBe(true);
  child.stdout.destroy();
  await until(() => child.exitCode !== null || child.signalCode !== null);
  expect(await isRefused('subvolume', 'delete', path)).toBe(false);
});

test.each([
  ['short', '20K'],
  ['long', '2M'],
])('damage in a %s file ends the stream with an error', async (_, size) => {
  const { home, folder, sourceDisk } = makePair();
  sh`{ echo MARK-OF-DAMAGE; head -c ${size} /dev/urandom; } > ${home}/file`;
  const path = snapshot(home, `${folder}/one`);
  flipByteAfter(sourceDisk, 'MARK-OF-DAMAGE');
  const { status, stderr } = await bash`${BIN} send ${path} > /dev/null`;
  expect(status).toBe(1);
  expect(stderr).toContain("unreadable data in 'file'");
});
