import { expect, test } from 'vitest';
import { copy, estimate, list, restore, run, SnapferryError } from '../src/index.js';
import { makeDisk, makePair, visible } from './support/disk.js';
import { sh } from './support/shell.js';
import { expectSameTree } from './support/tree.js';

test('the library backs up with progress, can be stopped, and estimates, lists, copies and restores', async () => {
  const { home, folder, dest } = makePair();
  sh`head -c 20M /dev/urandom > ${home}/large`;
  const controller = new AbortController();
  const onProgress = ({ doneBytes, totalBytes }) =>
    doneBytes > 2 ** 20 && totalBytes > 20 * 2 ** 20 && controller.abort();
  const stopped = await run({
    source: home,
    targets: [dest],
    rateLimit: 4 * 2 ** 20,
    signal: controller.signal,
    onProgress,
  });
  expect([stopped.errors.map(({ code }) => code), visible(dest)]).toEqual([['CANCELLED'], []]);

  const { total_transfer_bytes } = await estimate({ source: home, target: dest });
  const lines = [];
  const [transfer] = (
    await run({ source: home, targets: [dest], snapshot: false, log: { info: (line) => lines.push(line) } })
  ).transfers;
  expect([transfer.stream_bytes, lines.length]).toEqual([total_transfer_bytes, 1]);
  expect((await list({ locations: [dest] })).locations[0].items).toHaveLength(1);
  const to = `${makeDisk().path}/home`;
  expect((await copy({ from: dest, to: [`${dest}-copy`], verify: true })).transfers).toMatchObject([
    { verified: 'files' },
  ]);
  await restore({ backups: `${dest}-copy`, to });
  expectSameTree(to, `${folder}/${transfer.snapshot}`);
  await expect(restore({ backups: dest, to })).rejects.toBeInstanceOf(SnapferryError);
});
