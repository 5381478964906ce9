import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { detachOnCleanup, makeDisk, makePair, onCleanup, scratch, visible } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { expectSameTree } from '../support/tree.js';

function makeExfat(): string {
  const directory = scratch();
  sh`truncate -s 64M ${directory}/disk.img; mkfs.exfat ${directory}/disk.img; mkdir ${directory}/mnt`;
  const device = sh`losetup --find --show ${directory}/disk.img`;
  onCleanup(() => sh`losetup --detach ${device}`);
  sh`mount.exfat-fuse ${device} ${directory}/mnt`;
  detachOnCleanup(`${directory}/mnt`);
  return `${directory}/mnt`;
}

test.each(['raw://', 'rclone::local:'])('names that exFAT refuses are escaped, through %s', async (scheme) => {
  const { home, folder } = makePair();
  const store = `${makeExfat()}/store`;
  const args = ['-p', 'a:b?-', '--timestamp-format', '%F_%T', home, scheme + store];
  await succeed(...args);
  sh`echo more > ${home}/more`;
  expect((await succeed(...args)).transfers[0].parent).toMatch(/^a:b\?-/);
  expect(visible(store)[0]).toMatch(/^a%3Ab%3F-.*_\d\d%3A\d\d%3A\d\d\.btrfs\.zst$/);
  const [{ snapshot }] = (await succeed('-I', '-n', 1, ...args)).transfers;
  expect(visible(store)).toHaveLength(2);
  sh`rm ${store}/*.manifest.json`;
  const into = `${makeDisk().path}/home`;
  expect(await succeed('restore', scheme + store, into)).toMatchObject({ snapshot });
  expectSameTree(into, `${folder}/${snapshot}`);
});

test('a name that is too long, or differs only in case, is refused before its stream is written', async () => {
  const { home } = makePair();
  const store = `${makeExfat()}/store`;
  await succeed('-p', 'home-', home, `raw://${store}`);
  const before = sh`cd ${store}; sha1sum * .snapferry/series-*`;
  expect(await json('-p', 'Home-', '--adopt', home, `raw://${store}`)).toMatchObject({
    error: { message: expect.stringContaining('cannot tell') },
  });
  expect(sh`cd ${store}; sha1sum * .snapferry/series-*`).toBe(before);
  expect(await json('-p', ':'.repeat(76), home, `raw://${store}`)).toMatchObject({
    transfers: [{ stream_bytes: 0, error: { message: expect.stringContaining('does not take the name') } }],
  });
});

test('a store that takes no file of that size asks for smaller parts, and keeps none', async () => {
  const { home } = makePair();
  const store = scratch();
  sh`head -c 3M /dev/urandom > ${home}/large`;
  const under = ['bash', '-c', 'trap "" XFSZ; ulimit -f 1024; exec "$@"', '-'];
  expect((await json(home, `raw://${store}`, { under })).error.hint).toContain('--part-size');
  expect(sh`find ${store} -size +100k`).toBe('');
});
