import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { flipByteAfter, makeDisk, makePair, mount, scratch, visible } from '../support/disk.js';
import { dropRecords, noise, restoredText } from '../support/pasts.js';
import { sh } from '../support/shell.js';

/** Until not even a small file fits. */
const fillUp = (folder) =>
  sh`cd ${folder}; for n in 1 2; do cat /dev/urandom > fill-$n 2>/dev/null || sync -f .; done
    for n in $(seq 200); do head -c 4096 /dev/urandom 2>/dev/null > crumb-$n || break; done; sync -f .`;

test.each(['run', 'prune'])('%s deletes expired snapshots on a full source', async (command) => {
  const { home, folder, dest, sourceDisk } = makePair({ source: { size: '300M' } });
  for (const _run of [1, 2, 3]) {
    noise(`${home}/large`, '30M');
    await succeed('-p', 'v-', home, dest);
  }
  const expired = visible(folder).slice(0, 2);
  fillUp(sourceDisk.path);
  // One more target makes the state change, and so need room.
  await json(command, '-N', 1, '-p', 'v-', home, dest, `${dest}-2`);
  expect(visible(folder).filter((name) => expired.includes(name))).toEqual([]);
  expect((await succeed('-N', 1, '-p', 'v-', home, dest)).transfers.at(-1).parent).not.toBeNull();
});

test('a full target is pruned, although its claim cannot be written', async () => {
  const { home, dest, targetDisk } = makePair({ target: { size: '300M', options: 'max_inline=0' } });
  for (const _run of [1, 2, 3]) {
    noise(`${home}/large`, '10M');
    await succeed('--no-check-space', '-p', 'v-', home, dest);
  }
  sh`rm ${dest}/.snapferry/*.target.json`;
  fillUp(targetDisk.path);
  await succeed('prune', '-n', 1, '-p', 'v-', home, dest);
  expect(visible(dest)).toHaveLength(1);
});

test('the snapshots of a top level without a UUID are pruned', async () => {
  const [image, top] = [`${scratch()}/disk.img`, `${scratch()}/top`];
  sh`truncate -s 400M ${image}; mkfs.ext4 -q -b 4096 ${image}; btrfs-convert ${image}`;
  mount(image, top, 'loop');
  sh`btrfs -q subvolume delete ${top}/ext2_saved; btrfs subvolume show ${top} | grep -P '^\tUUID:\s+-$'`;
  const dest = `${makeDisk().path}/backups`;
  for (const _run of [1, 2, 3]) await succeed('-N', 1, '-p', 'v-', top, dest);
  expect([visible(`${top}/.snapshots`).length, visible(dest).length]).toEqual([1, 3]);
});

test.each([true, false])(
  'after a rollback and the loss of the state, only records prove older snapshots ours (%s)',
  async (hasRecords) => {
    const { home, sourceDisk } = makePair();
    const folder = `${sourceDisk.path}/snapshots`;
    const { path } = (await succeed('-f', folder, home)).snapshots[0];
    sh`btrfs -q subvolume delete ${home}; btrfs -q subvolume snapshot ${path} ${home}; rm ${folder}/.snapferry/*.source.json`;
    if (!hasRecords) dropRecords(folder);
    await succeed('-N', 1, '-f', folder, home);
    expect(visible(folder)).toHaveLength(hasRecords ? 1 : 2);
  },
);

test.each([[[]], [['--no-check-space']]])(
  'a snapshot that is too big is named, and holds back neither later ones nor pruning (%j)',
  async (flags) => {
    const { home, folder, dest } = makePair({ target: { size: '400M' } });
    const run = (...more) => json(flags, more, '-p', 'v-', home, dest);
    await run();
    noise(`${home}/download`, '400M');
    const big = await run();
    expect(big.status).toBe(4);
    sh`rm ${home}/download; echo draft > ${home}/greeting`;
    await succeed('snapshot', '-p', 'v-', home);
    sh`echo thesis > ${home}/greeting`;
    const { transfers, errors } = await run();
    expect(transfers.map(({ status }) => status)).toEqual(['failed', 'done', 'done']);
    expect(errors).toMatchObject([
      { code: 'NO_SPACE', hint: expect.stringContaining(`btrfs subvolume delete ${big.snapshots[0].path}`) },
    ]);
    expect(await restoredText(dest, 'greeting')).toBe('thesis');
    await run('-N', 1);
    expect(visible(folder)).toHaveLength(1);
    expect((await run()).status).toBe(0);
  },
);

test('a snapshot that cannot be read is named, and expires like any other', async () => {
  const { home, folder, dest, sourceDisk } = makePair();
  const run = () => json('-N', 1, '-p', 'v-', home, dest);
  await run();
  sh`{ echo A-UNIQUE-MARK; head -c 300K /dev/urandom; } > ${home}/photo`;
  flipByteAfter(sourceDisk, 'A-UNIQUE-MARK');
  const { errors, snapshots } = await run();
  expect(errors).toMatchObject([
    { code: 'UNREADABLE', hint: expect.stringContaining(`btrfs subvolume delete ${snapshots[0].path}`) },
  ]);
  sh`rm ${home}/photo`;
  expect((await run()).transfers.map(({ status }) => status)).toEqual(['failed', 'done']);
  expect((await run()).status).toBe(0);
  expect(visible(folder)).toHaveLength(1);
});
