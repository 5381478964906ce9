import { readdirSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { markedFile, reach, rot } from '../../recover/rot.js';
import { json, startSnapferry, succeed } from '../../support/cli.js';
import { makeDisk, scratch, snapshot, subvolumesOn, visible } from '../../support/disk.js';
import { asIf, bySnapper, noise, recordsIn, subvolume } from '../../support/pasts.js';
import {
  claimIn,
  makeNas,
  nestedIn,
  outerIn,
  P,
  parentsOf,
  restoredVersions,
  servedAs,
} from '../../support/server/nas.js';
import { volume, writeConfig } from '../../support/setups.js';
import { sh, until } from '../../support/shell.js';
import { expectBackupOf } from '../../support/tree.js';

const isBuilding = (store: string) => () => sh`ls -A ${store}/.snapferry 2>&1 || :`.includes('unfinished');

test.each([
  ['here', 'here'],
  ['confined', 'here'],
  ['btrfs-progs', 'here'],
  ['here', 'confined'],
  ['here', 'btrfs-progs'],
])(
  'from %s to %s, a copy is whole, goes on incrementally, and so does the original machine',
  async (fromWay, toWay) => {
    const { home, store, off, spare, push } = makeNas({ nested: true });
    sh`echo x > ${home}/inner/flagged; chattr +d ${home}/inner/flagged; mkdir ${off}`;
    await push(1, store, asIf({ host: 'laptop' }));
    const [from, to] = [await reach(fromWay, store, '--read-only'), await reach(toWay, off, '--append-only')];
    expect(parentsOf(await succeed('copy', from, to))).toEqual([false, false]);
    await push(1, store, asIf({ host: 'laptop' }));
    expect(await succeed('copy', from, to)).toMatchObject({
      warnings: [],
      transfers: Array(2).fill({ parent: expect.any(String), status: 'done' }),
    });
    expect((await succeed('copy', from, to)).transfers).toEqual([]);
    for (const name of visible(store)) expectBackupOf(`${off}/${name}`, `${store}/${name}`);
    expect([recordsIn(off), claimIn(off).owner]).toEqual([
      recordsIn(store),
      { ...claimIn(store).owner, host: 'laptop' },
    ]);
    expect(await restoredVersions(off, spare)).toBe('2 2');
    expect(sh`lsattr ${spare.path}/restored-*/inner/flagged`).toMatch(/^-+d/);
    expect(parentsOf(await push(1, store, off, asIf({ host: 'laptop' })))).toEqual([true, true, true, true]);
  },
);

test('a dry run and an estimate say to the byte what a copy sends, and its policy thins the target alone', async () => {
  const { store, off, push } = makeNas({ nested: true });
  await push(3);
  const bytes = (list): number[] => list.map(({ stream_bytes }) => stream_bytes);
  const planned = await succeed('copy', '--dry-run', '-n', 2, store, off);
  const estimate = await succeed('estimate', '-n', 2, store, off);
  expect(visible(off)).toEqual([]);
  const sent = bytes((await succeed('copy', '-n', 2, store, off)).transfers);
  expect([bytes(planned.transfers), bytes(estimate.snapshots), sent.length]).toEqual([sent, sent, 4]);
  await push();
  await succeed('copy', '-n', 2, store, off);
  expect([outerIn(off), nestedIn(off), outerIn(store).length]).toEqual([
    outerIn(store).slice(2),
    nestedIn(store).slice(2),
    4,
  ]);
});

test('a copy that does not fit is refused, and one that is stopped goes on from its checkpoint although the store is pruned', async () => {
  const { home, store, off, push } = makeNas();
  noise(`${home}/large`, '40M');
  await push();
  expect((await json('copy', store, `${makeDisk({ size: '120M' }).path}/small`)).error.code).toBe('NO_SPACE');
  const slow = startSnapferry('copy', '--rate-limit', '8M', '--checkpoint-bytes', '2M', store, off);
  await until(() => sh`ls -A ${off}/.snapferry 2>&1 || :`.includes('checkpoint'));
  slow.child.kill('SIGKILL');
  await slow.finished;
  await push();
  expect((await succeed('prune', '-n', 1, store)).retention[0].reasons).toEqual([`pinned for ${off}`]);
  const { transfers } = await succeed('copy', store, off);
  expect([transfers[0].resumed_bytes > 0, visible(off)]).toEqual([true, visible(store)]);
});

test("a copy's next parent survives every prune of the store, until it is unpinned", async () => {
  const { store, off, push } = makeNas();
  await push();
  await succeed('copy', store, off);
  const [pinned] = visible(store);
  await push(2, '-n', 1, store);
  await push(1, await servedAs(store, '--keep-backups keep=1'));
  await succeed('prune', '-n', 1, store);
  expect(visible(store)).toEqual([pinned, expect.any(String)]);
  expect((await succeed('copy', store, off)).transfers).toMatchObject([{ parent: pinned }]);
  await push();
  expect((await succeed('unpin', store, off)).released).toHaveLength(1);
  await succeed('prune', '-n', 1, store);
  expect(visible(store)).toHaveLength(1);
});

test('from a read-only disk with a rotten backup, all the others are copied, and nothing is written there', async () => {
  const { home, nas, store, off, spare, push } = makeNas({ nested: true });
  await push();
  markedFile(`${home}/photo`, 'ROTTEN');
  await push();
  sh`rm ${home}/photo`;
  await push();
  rot(nas, 'ROTTEN');
  sh`mount -o remount,ro ${nas.path}`;
  const { status, errors } = await json('copy', store, off);
  const [first, bad, last] = outerIn(store);
  expect([status, errors]).toMatchObject([
    3,
    [{ code: 'UNREADABLE', message: expect.stringMatching(new RegExp(`${bad}.*photo`)) }],
  ]);
  expect([outerIn(off), await restoredVersions(off, spare)]).toEqual([[first, last], '3 3']);
});

test('a backup whose tree is damaged does not stop a copy either', async () => {
  const { home, nas, store, off, push } = makeNas();
  await push();
  sh`touch ${home}/A-NAME-IN-THE-TREE`;
  await push();
  sh`rm ${home}/A-NAME-IN-THE-TREE`;
  await push();
  rot(nas, 'A-NAME-IN-THE-TREE');
  sh`mount -o remount,ro ${nas.path}`;
  const names = readdirSync(store)
    .filter((name) => name.startsWith('home'))
    .sort();
  expect((await json('copy', '--dry-run', store, off)).warnings.join()).toContain(names[1]);
  expect((await json('copy', store, off)).errors).toMatchObject([{ message: expect.stringContaining(names[1]) }]);
  expect(visible(off)).toEqual([names[0], names[2]]);
});

test("a source's own snapshots are sent from a read-only disk, and a full store is copied", async () => {
  const { source, nas, home, store, off, spare, push } = makeNas({ disk: { size: '150M', mkfs: ['--mixed'] } });
  await push(2);
  sh`mount -o remount,ro ${source.path}; head -c 200M /dev/zero > ${nas.path}/filler || :; sync -f ${nas.path}; head -c 200M /dev/zero >> ${nas.path}/filler || :`;
  expect(parentsOf(await succeed('transfer', P, home, `${spare.path}/direct`))).toEqual([false, true]);
  expect(parentsOf(await succeed('copy', store, off))).toEqual([false, true]);
});

test('a backup that is deleted while a copy runs is passed over', async () => {
  const { home, store, off, push } = makeNas();
  noise(`${home}/large`, '16M');
  await push(3);
  const [first, second, third] = visible(store);
  const copy = startSnapferry('copy', '--rate-limit', '8M', store, off);
  await until(isBuilding(off));
  sh`btrfs -q subvolume delete ${store}/${second}`;
  expect([(await copy.finished).status, visible(off)]).toEqual([0, [first, third]]);
});

test("snapper's and Timeshift's backups are copied with their side files, and their machines go on against the copy", async () => {
  const { source, home, nas, spare } = makeNas();
  subvolume(`${home}/.snapshots`, `${source.path}/@`);
  const timeshift = `${source.path}/timeshift-btrfs`;
  const both = (number: number) => {
    sh`echo ${number} | tee ${home}/file > ${source.path}/@/file`;
    bySnapper(home, number, `${9 - number} hours ago`);
    const folder = `${timeshift}/snapshots/2024-01-0${number}_10-00-00`;
    sh`mkdir -p ${folder}; btrfs -q subvolume snapshot ${source.path}/@ ${folder}/@; echo '{"comments": "mine"}' > ${folder}/info.json`;
  };
  both(1);
  both(2);
  for (const [name, from] of [
    ['snapper', `${home}/.snapshots`],
    ['timeshift', timeshift],
  ])
    await succeed(from, `${nas.path}/${name}`);
  expect(parentsOf(await succeed('copy', nas.path, spare.path))).toEqual([false, true, false, true]);
  const sideFiles = (disk): string => sh`cd ${disk.path}; grep . */*/info.*`;
  expect([sideFiles(spare), subvolumesOn(spare.path)]).toEqual([sideFiles(nas), subvolumesOn(nas.path)]);
  both(3);
  for (const [name, from] of [
    ['snapper', `${home}/.snapshots`],
    ['timeshift', timeshift],
  ])
    expect(parentsOf(await succeed(from, `${spare.path}/${name}`))).toEqual([true]);
});

test('each store of a folder goes to a folder of its own, never under an empty mount point, and never into itself', async () => {
  const { home, nas, store, spare, push } = makeNas();
  await push();
  sh`mkdir ${nas.path}/alice`;
  await succeed('-p', 'deep-', home, `${nas.path}/alice/desk`);
  await succeed('-p', 'raw-', home, `raw://${nas.path}/files`);
  await succeed('copy', nas.path, `${spare.path}/all`);
  expect(subvolumesOn(spare.path).map((path) => path.replace(/-\d.*/, ''))).toEqual([
    'all/alice/desk/deep',
    'all/files/raw',
    'all/laptop/home',
  ]);
  const point = `${nas.path}/usb`;
  const usb = makeDisk({ at: point });
  await succeed('copy', nas.path, point);
  expect((await succeed('copy', nas.path, point)).transfers).toEqual([]);
  usb.unmount();
  await succeed('-p', 'new-', home, `${nas.path}/new`);
  expect([(await json('copy', nas.path, point)).error.code, readdirSync(point)]).toEqual(['TARGET_ABSENT', []]);
  expect((await json('copy', store, store)).error.code).toBe('USAGE');
});

test("a copy takes renamed backups along, names the ones it cannot take, and does not mix two machines' series", async () => {
  const { source, nas, store, off, spare, push } = makeNas();
  await push(3);
  const [first, second, third] = visible(store);
  sh`mv ${store}/${first} ${store}/keep-this; btrfs property set -f ${store}/${second} ro false`;
  const { errors } = await json('copy', '-n', 1, store, off);
  expect([errors, visible(off)]).toMatchObject([
    [{ code: 'DAMAGED', message: expect.stringContaining(second) }],
    [third, 'keep-this'],
  ]);
  expect(await restoredVersions(off, spare, '--snapshot', 'keep-this')).toBe('1');
  subvolume(`${source.path}/other`);
  await succeed(P, `${source.path}/other`, `${nas.path}/other`);
  expect((await json('copy', `${nas.path}/other`, off)).error.code).toBe('WRONG_OWNER');
  expect((await json('copy', '--prefix', 'none-', store, off)).error.code).toBe('NOT_FOUND');
});

test('transfer copies a store, whatever it is made of, and a run on one names the way', async () => {
  const { home, nas, store, spare, push } = makeNas({ nested: true });
  subvolume(`${nas.path}/volume`);
  await push(1, store, `${nas.path}/volume`);
  for (const [index, from] of [[store], [`${nas.path}/volume`], ['-f', '.', P, store]].entries()) {
    await succeed('transfer', from, `${spare.path}/${index}`);
    expect([visible(`${spare.path}/${index}`), claimIn(`${spare.path}/${index}`).owner.source]).toEqual([
      visible(store),
      home,
    ]);
  }
  expect((await json(store, `${spare.path}/run`)).error.hint).toContain('snapferry copy');
  expect((await json(`${nas.path}/volume`, `${spare.path}/run`)).warnings.join()).toContain('snapferry copy');
  expect((await json(`raw://${scratch()}`, `${spare.path}/run`)).error).toMatchObject({
    code: 'USAGE',
    hint: expect.stringContaining('copy'),
  });
});

test('a subvolume with data of its own is not taken for a folder of stores', async () => {
  const { source, home, spare } = makeNas();
  subvolume(`${source.path}/data`);
  sh`mkdir ${source.path}/data/photos; touch ${source.path}/data/photos/one`;
  for (const _ of [1, 2]) await succeed(P, home, `${source.path}/data/backups`);
  expect((await json('prune', '-n', 1, `${source.path}/data`)).error.hint).toContain('--layout store');
  expect((await succeed('transfer', `${source.path}/data`, spare.path)).stderr).toContain('--layout store');
  expect([visible(`${source.path}/data/backups`).length, visible(spare.path)]).toEqual([2, []]);
  await succeed('prune', '--layout', 'store', '-n', 1, `${source.path}/data`);
  expect(visible(`${source.path}/data/backups`)).toHaveLength(1);
});

test("a config file's copy runs with the rest, and prunes the store only by a policy of its own", async () => {
  const { source, home, nas, store, off, spare, push } = makeNas();
  for (const day of [1, 2, 3]) snapshot(home, `${home}/.snapshots/home-20200101-0${day}0000`);
  await push();
  const text = (keys: string) =>
    `[global]\nsource_retention = { keep = 1 }\n${volume(nas.path, [`path = "${spare.path}"\nretention = { min = "0s", keep = 2 }`], `source = "store"\n${keys}`)}`;
  const config = writeConfig(text(''));
  expect((await succeed('config', 'validate', config)).volumes).toMatchObject([
    { is_store: true, retention: { min: 'all' } },
  ]);
  await succeed('run', '-c', config);
  expect([visible(off), visible(store).length, visible(source.path)]).toEqual([visible(store).slice(2), 4, ['home']]);
  await push();
  expect(await succeed('status', '--max-age', '1h', '-c', config)).toMatchObject({
    stores: [{ client: 'laptop', stale: false }],
    volumes: [{ is_copy: true, targets: [{ target: off, pending: { length: 1 } }] }],
  });
  expect((await json('doctor', '-c', config)).findings.map(({ message }) => message)).toContain(
    `'${store}' can be copied`,
  );
  const pruning = writeConfig(text('source_retention = { min = "0s", keep = 1 }'));
  await succeed('copy', '-c', pruning);
  expect([visible(off), visible(store).length]).toEqual([visible(store).slice(3), 5]);
  await succeed('run', '-c', pruning);
  expect(visible(store)).toEqual(visible(off).slice(1));
  expect((await json('copy', '-c', writeConfig(volume(home, [off])))).error.code).toBe('USAGE');
});

test("a copy takes over the disks that an earlier release enrolled for the store's transfers", async () => {
  const { store, off, spare, push } = makeNas();
  await push();
  const earlier = { version: 1, source: store, origins: [], targets: { [off]: { disks: { another: {} } } } };
  writeFileSync(`${store}/.snapferry/series-home-.source.json`, JSON.stringify(earlier));
  expect([(await json('copy', store, off)).error.code, visible(spare.path)]).toEqual(['TARGET_ABSENT', []]);
  await succeed('copy', '--adopt', store, off);
});

test('snapshots that are copied from their own folder are pinned for their source', async () => {
  const { home, off, push } = makeNas();
  await push(1, '-T');
  await succeed('copy', home, off);
  await push(2, '-T', '-N', 1);
  expect(parentsOf(await push(1, '-N', 1, off))).toEqual([true, true]);
});

test('each outer backup that a policy copies gets its nested ones, although the store lacks some outer ones', async () => {
  const { store, off, spare, push } = makeNas({ nested: true });
  await push(3);
  const [first, second, third] = outerIn(store);
  sh`btrfs -q subvolume delete ${store}/${second}`;
  await succeed('copy', '-n', 2, store, off);
  expect([outerIn(off), await restoredVersions(off, spare, '--snapshot', first)]).toEqual([[first, third], '1 1']);
  expect((await succeed('copy', '-n', 2, store, off)).transfers).toEqual([]);
});
