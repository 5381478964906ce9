import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { startSnapferry } from '../support/cli.js';
import { bytesReadFrom, makePair, scratch, snapshot } from '../support/disk.js';
import { BIN, sh, until } from '../support/shell.js';

const MIB = 2 ** 20;
const BLOCK = 16 * 1024;
const cachedBytes = (file: string): number => Number(sh`fincore -nb -o RES ${file}`);

/** A file whose later blocks were written first, and so lie first on the disk. */
function writtenBackwards(options: string) {
  const { home, folder, sourceDisk } = makePair({ source: { options } });
  sh`head -c 4M /dev/urandom > ${home}/image`;
  const parent = snapshot(home, `${folder}/parent`);
  const blocks = Array.from({ length: 100 }, (_, index) => 2 * (100 - index));
  sh`for block in ${blocks}; do dd if=/dev/urandom of=${home}/image bs=${BLOCK} seek=$block count=1 conv=notrunc,fsync; done`;
  const path = snapshot(home, `${folder}/changed`);
  const extents = sh`filefrag -v -b1 ${path}/image`.matchAll(/^ *\d+: *(\d+)\.\. *\d+: *(\d+)\.\./gm);
  const addresses = new Map([...extents].map(([, offset, address]) => [Number(offset), Number(address)]));
  sourceDisk.unmount();
  sourceDisk.mount();
  return { parent, path, addresses };
}

/** The offsets that a send asks the kernel to fetch, each when it first does. */
function fetchedOffsets(args: string[]): number[] {
  const trace = `${scratch()}/trace`;
  const ours = sh`strace -f --seccomp-bpf -qq -o ${trace} -e trace=fadvise64 ${BIN} send ${args} | sha1sum`;
  const fetches = readFileSync(trace, 'utf8').matchAll(/\(\d+, (\d+), \d+, POSIX_FADV_WILLNEED/g);
  expect(cachedBytes(`${args.at(-1)}/image`)).toBe(0);
  expect(ours).toBe(sh`btrfs -q send ${args} | sha1sum`);
  return [...new Set([...fetches].map(([, offset]) => Number(offset)))];
}

test.each(['an incremental', 'a full'])(
  '%s send reads a spinning disk in its own order, and leaves nothing cached',
  (kind) => {
    const { parent, path, addresses } = writtenBackwards('nossd');
    const offsets = fetchedOffsets(kind === 'a full' ? [path] : ['-p', parent, path]);
    const visited = offsets.flatMap((offset) => addresses.get(offset) ?? []);
    expect(visited.length).toBeGreaterThanOrEqual(100);
    expect(visited).toEqual([...visited].sort((one, other) => one - other));
  },
);

test('a solid-state disk is read in the order of the file', () => {
  const { parent, path } = writtenBackwards('ssd');
  const offsets = fetchedOffsets(['-p', parent, path]);
  expect(offsets.indexOf(2 * BLOCK)).toBeLessThan(offsets.indexOf(4 * BLOCK));
  expect(offsets).toHaveLength(100);
});

test('a send that has to wait keeps only a window in the page cache', async () => {
  const { home, folder, sourceDisk } = makePair({ source: { options: 'nossd' } });
  sh`cd ${home}; head -c 200M /dev/urandom | split -b 2M`;
  const path = snapshot(home, `${folder}/one`);
  const before = bytesReadFrom(sourceDisk.path);
  const { child, output } = startSnapferry('send', path);
  child.stdout.once('data', () => child.stdout.pause());
  let read = 0;
  await until(async () => {
    const earlier = read;
    await new Promise((resolve) => setTimeout(resolve, 500));
    read = bytesReadFrom(sourceDisk.path) - before;
    return output.stdout && read === earlier;
  });
  expect(read).toBeGreaterThan(48 * MIB);
  expect(Number(sh`fincore -nb -o RES ${path}/x* | awk '{ sum += $1 } END { print sum }'`)).toBeLessThan(70 * MIB);
  child.stdout.destroy();
});
