// Sizes and times that do not fit 32 bits. They matter most on armhf, where `scripts/guest-test --arch armhf` runs them.
import { describe, expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { makePair, scratch } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { manifest } from '../support/tree.js';

// On Debian 12's armhf, Python cannot stat a file whose time is past 2038. coreutils can.
const timesAndText = (root: string): string => sh`cd ${root}; stat -c '%n %s %.9Y' . f; cat f`;

const CASES = [
  {
    name: 'a file past 4 GiB',
    first: 'for at in 0 2047 4095 5000; do head -c 2M /dev/urandom | dd of=f bs=1M seek=$at iflag=fullblock; done',
    // The size stays the same in its low 32 bits.
    second: `seq 99999 | dd of=f bs=1M seek=4500 conv=notrunc; fallocate -p -o 5000M -l 1M f; truncate -s +4G f
      cp --reflink f g`,
    versions: [{ size_bytes: 5002 * 2 ** 20 }, { size_bytes: 9098 * 2 ** 20 }],
    // Before Linux 6.0, an archive has zeros for a punched hole. The small disks show that the rest stays sparse.
    contentsOf: (root: string) => manifest(root, '--no-holes'),
  },
  {
    name: 'a time past 2038',
    first: 'echo one > f; touch -d @2500000000.5 f .',
    second: 'echo two > f; touch -d @6794967296.5 f .',
    versions: [{ modified: '2049-03-22T04:26:40.500Z' }, { modified: '2185-04-28T10:54:56.500Z' }],
    contentsOf: timesAndText,
  },
];

describe.each(CASES)('$name', ({ first, second, versions, contentsOf }) => {
  test('is backed up, verified, listed and restored, from a disk and from archives', async () => {
    const { home, dest, sourceDisk } = makePair({ source: { options: 'compress=zstd' } });
    const archives = `raw://${scratch()}`;
    const expectAsSource = (copy: string) => expect(contentsOf(copy)).toEqual(contentsOf(`${home}/d`));
    for (const change of [first, second]) {
      sh`mkdir -p ${home}/d; cd ${home}/d; eval ${change}`;
      const { transfers, warnings } = await succeed(home, dest, archives);
      expect(warnings).toEqual([]);
      expectAsSource(`${dest}/${transfers[0].snapshot}/d`);
    }
    await succeed('verify', '--level', 'full', '--source', home, dest);
    expect((await json('list', '--path', 'd/f', dest)).versions).toMatchObject(versions);
    const elsewhere = `${makePair().targetDisk.path}/whole`;
    await succeed('restore', archives, elsewhere);
    expectAsSource(`${elsewhere}/d`);
    // --path copies with cp, which on Debian 12's armhf fails on such a time.
    if (process.arch === 'arm' && contentsOf === timesAndText) return;
    await succeed('restore', '--path', 'd', dest, `${sourceDisk.path}/part`);
    expectAsSource(`${sourceDisk.path}/part`);
  });
});
