import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { makePair, snapshot } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { mutate } from '../support/tree.js';

test('diff names what was added, changed, renamed and deleted, and where the bytes are', async () => {
  const { home, sourceDisk } = makePair();
  sh`cd ${home}; mkdir -p old/deep; echo 1 > old/deep/kept; echo 2 > gone; echo 3 > saved; echo 4 > read; head -c 64K /dev/urandom > big`;
  const older = snapshot(home, `${sourceDisk.path}/older`);
  sh`cd ${home}; mv old new; rm gone; cat read; echo 5 > next; mv next saved; cp --reflink big copy; chmod 600 greeting
    mkdir -p a/b; head -c 1M /dev/urandom > a/b/video; head -c 8K /dev/urandom >> new/deep/kept`;
  const newer = snapshot(home, `${sourceDisk.path}/newer`);
  const report = await succeed('diff', older, newer);
  expect(report.changes.map(({ kind, path, from, bytes }) => [kind, path, from, bytes])).toEqual([
    ['added', 'a', undefined, 0],
    ['added', 'a/b', undefined, 0],
    ['added', 'a/b/video', undefined, 2 ** 20],
    ['added', 'copy', undefined, 0],
    ['deleted', 'gone', undefined, 0],
    ['changed', 'greeting', undefined, 0],
    ['renamed', 'new', 'old', 0],
    ['changed', 'new/deep/kept', undefined, 8194],
    ['changed', 'saved', undefined, 2],
  ]);
  expect(report.largest_directories).toEqual([
    { path: 'a/b', bytes: 2 ** 20 },
    { path: 'new/deep', bytes: 8194 },
  ]);
  expect((await snapferry('diff', older, newer)).stdout).toContain('old -> new/');
  expect((await succeed('diff', older, older)).changes).toEqual([]);
  expect((await json('diff', older, home)).status).toBe(2);
});

test('over random histories, the changes account for the number of names and every new byte', async () => {
  const { home, sourceDisk } = makePair();
  const names = (root) => Number(sh`find ${root} -printf . | wc -c`);
  let older = snapshot(home, `${sourceDisk.path}/0`);
  for (let round = 1; round <= 8; round++) {
    mutate(home, `diff ${round}`, 120);
    const newer = snapshot(home, `${sourceDisk.path}/${round}`);
    const { counts, total_bytes } = await succeed('diff', older, newer);
    expect(counts.added - counts.deleted).toBe(names(newer) - names(older));
    const dump = sh`btrfs -q send --proto 2 --no-data -p ${older} ${newer} | btrfs receive --dump | grep -a ^update_extent || :`;
    expect(total_bytes).toBe([...dump.matchAll(/len=(\d+)$/gm)].reduce((sum, [, length]) => sum + Number(length), 0));
    older = newer;
  }
});
