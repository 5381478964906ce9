import { afterAll, expect, test } from 'vitest';
import { succeed } from '../support/cli.js';
import { makePair, settle } from '../support/disk.js';
import { bash, ROOT, sh } from '../support/shell.js';
import { IS_LONG, seeds } from './campaign.js';

const LENGTH = 50;
const SETUPS = [
  { source: { options: 'compress=zstd' }, flags: ['--verify'] },
  { source: { options: 'compress-force=zstd' }, target: { options: 'compress=zstd' }, env: { SNAPFERRY_THREADS: '3' } },
  { source: { options: 'compress=lzo' }, env: { SNAPFERRY_THREADS: '0' } },
  { source: { options: 'compress=zlib' }, target: { options: 'compress=lzo' }, env: { SNAPFERRY_STREAM_VERSION: '1' } },
  { source: { options: 'compress-force=zlib,max_inline=4000', mkfs: ['-O', '^no-holes', '--nodesize', '4096'] } },
  { flags: ['--verify'] },
  { source: { options: 'compress=zstd,nossd' }, delta: ['--delta'], flags: ['--verify'] },
  { source: { options: 'nossd' } },
  { delta: ['--delta'], env: { SNAPFERRY_STREAM_VERSION: '1' } },
];
const totals = { snapferry: { right: 0 }, 'btrfs-progs': { right: 0, failed: 0, 'silently wrong': 0 } };

async function python(...args) {
  const { status, stdout, stderr } =
    await bash`/usr/bin/python3 -SB ${[`${ROOT}/test/support/incrementals.py`, ...args]}`;
  expect(status, stderr).toBe(0);
  return stdout;
}

// In the first the kernel sends the times of a directory that it has deleted. The second is a delta.
const TELLING = IS_LONG
  ? []
  : [
      ['45', 2],
      ['delta', 6],
    ];

test.each([...seeds(200).map((seed, index) => [seed, index % SETUPS.length]), ...TELLING])(
  'each incremental of history %s equals its snapshot, and its estimate',
  async (seed, setup) => {
    const { flags = [], delta = [], env = {}, ...disks } = SETUPS[setup];
    const { home, dest, sourceDisk, targetDisk } = makePair(disks);
    const [folder, spare] = [`${sourceDisk.path}/snapshots`, `${targetDisk.path}/progs`];
    sh`mkdir ${folder} ${spare}`;
    await python('make', home, folder, seed, LENGTH, ...delta.map(() => 'rewriting'));
    settle(home);
    const { snapshots } = await succeed('estimate', delta, folder, dest, { env });
    const bytesOf = (list) => list.reduce((sum, each) => sum + each.stream_bytes, 0);
    if (delta.length > 0)
      expect(bytesOf(snapshots)).toBeLessThan(bytesOf((await succeed('estimate', folder, dest, { env })).snapshots));
    const { transfers, warnings } = await succeed('-S', flags, delta, '-f', folder, '-p', 'home-', home, dest, { env });
    // A fallback to a full send would hide a wrong incremental.
    expect([transfers.filter(({ parent }) => parent).length, warnings]).toEqual([LENGTH, []]);
    const { compared, differences, progs } = JSON.parse(await python('compare', folder, dest, spare));
    expect([compared, differences.slice(0, 4)], seed).toEqual([LENGTH, []]);
    expect(transfers.map((each) => each.stream_bytes)).toEqual(snapshots.map((each) => each.stream_bytes));
    totals.snapferry.right += compared;
    for (const [verdict, count] of Object.entries(progs)) totals['btrfs-progs'][verdict] += count;
  },
);

afterAll(() => {
  if (IS_LONG) console.log('Incrementals:', totals);
});
