import { readdirSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import {
  awaitDetached,
  detachOnCleanup,
  makeDisk,
  makePair,
  mount,
  onCleanup,
  scratch,
  snapshot,
  unmount,
  visible,
} from '../support/disk.js';
import { asIf, bySnapper, dropRecords, subvolume } from '../support/pasts.js';
import { volume, writeConfig } from '../support/setups.js';
import { sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';

const codeOf = async (...args) => (await json(...args)).errors[0]?.code;

test('a source keeps its series under another host name or path', async () => {
  const { home, dest, sourceDisk } = makePair();
  const args = ['-p', 'v-', '-f', `${sourceDisk.path}/snapshots`];
  await succeed(args, home, dest, asIf({ host: 'at-home' }));
  await succeed(args, home, dest, asIf({ host: 'at-work' }));
  sh`mv ${home} ${home}-2`;
  await succeed(args, `${home}-2`, dest);
  // Also when its snapshots are gone, since it remembers what it sent.
  sh`btrfs -q subvolume delete ${sourceDisk.path}/snapshots/v-*`;
  await succeed(args, `${home}-2`, dest, asIf({ host: 'elsewhere' }));
  expect((await succeed('list', dest)).locations[0].series).toEqual([
    { prefix: 'v-', owner: { host: 'elsewhere', source: `${home}-2` }, count: 4 },
  ]);
});

test.each([true, false])(
  'a restore of the newest backup owns the series, one of an older does not (with records: %s)',
  async (hasRecords) => {
    const { home, dest } = makePair();
    const older = (await succeed('-p', 'v-', home, dest)).snapshots[0].name;
    await succeed('-p', 'v-', home, dest);
    if (!hasRecords) dropRecords(dest);
    const [one, other] = [makeDisk().path, makeDisk().path];
    await succeed('restore', '--snapshot', older, dest, `${one}/data`);
    expect(await codeOf('-p', 'v-', `${one}/data`, dest, asIf({ host: 'new' }))).toBe('WRONG_OWNER');
    await succeed('restore', dest, `${other}/data`);
    await succeed('-p', 'v-', `${other}/data`, dest, asIf({ host: 'new' }));
    expect(await codeOf('-p', 'v-', home, dest)).toBe('WRONG_OWNER');
  },
);

test('a source that is restored and then renamed keeps its snapshot folder', async () => {
  const { home, dest, sourceDisk } = makePair();
  const args = ['-N', 1, '-p', 'v-', '-f', `${sourceDisk.path}/snapshots`];
  const older = (await succeed(args, home, dest)).snapshots[0].name;
  await succeed(args, home, dest);
  await succeed('restore', '--replace', '--snapshot', older, dest, home);
  sh`mv ${home} ${home}-2`;
  await succeed(args, `${home}-2`, dest);
});

test('a writable snapshot of a source does not take its series', async () => {
  const { home, dest, sourceDisk } = makePair();
  const shared = ['-f', `${sourceDisk.path}/snapshots`, '-p', 'shared-'];
  await succeed('-p', 'v-', home, dest);
  await succeed(shared, home);
  sh`btrfs -q subvolume snapshot ${home} ${home}-copy`;
  expect(await codeOf('-p', 'v-', `${home}-copy`, dest)).toBe('WRONG_OWNER');
  expect(await codeOf(shared, `${home}-copy`)).toBe('WRONG_OWNER');
  await succeed('-p', 'v-', home, dest);
});

test.each(['original', 'clone'])(
  'of two clones of one disk, the one that comes second is refused (the clone is called %s)',
  async (host) => {
    const { home, dest, sourceDisk } = makePair();
    await succeed('-p', 'v-', home, dest, asIf({ host: 'original' }));
    sourceDisk.unmount();
    const clone = `${scratch()}/clone.img`;
    sh`cp --sparse=always ${sourceDisk.image} ${clone}`;
    mount(clone, sourceDisk.path, 'loop');
    await succeed('-p', 'v-', home, dest, asIf({ host }));
    unmount(sourceDisk.path);
    awaitDetached(clone);
    sourceDisk.mount();
    for (const _try of [1, 2])
      expect(await codeOf('-p', 'v-', home, dest, asIf({ host: 'original' }))).toBe('WRONG_OWNER');
    expect(visible(dest)).toHaveLength(2);
    await succeed('--adopt', '-p', 'v-', home, dest, asIf({ host: 'original' }));
  },
);

test('a store whose private folder cannot be listed is not taken for one without an owner', async () => {
  const { home, sourceDisk } = makePair();
  const [store, programs, other] = [scratch(), scratch(), `${sourceDisk.path}/other`];
  const url = `rclone::local:${store}`;
  for (const _run of [1, 2]) await succeed('-p', 'v-', home, url);
  subvolume(other);
  const flaky = `#!/bin/sh\ncase "$*" in *lsjson*.snapferry/) echo AccessDenied >&2; exit 1;; esac\nexec ${sh`command -v rclone`} "$@"\n`;
  writeFileSync(`${programs}/rclone`, flaky, { mode: 0o755 });
  const env = { PATH: `${programs}:${process.env.PATH}` };
  const contents = () => sh`ls ${store}; cat ${store}/.snapferry/*.target.json`;
  const before = contents();
  const { status, stderr } = await json('prune', '-n', 1, '-p', 'v-', other, url, { env });
  expect([status, stderr, contents()]).toEqual([1, expect.stringContaining('AccessDenied'), before]);
  expect((await succeed('list', url, { env })).locations[0].items).toHaveLength(2);
});

test('a run that died before it saved its state is not taken for a clone', async () => {
  const { home, folder, dest } = makePair();
  const state = `${folder}/.snapferry/series-v-.source.json`;
  await succeed('-p', 'v-', home, dest);
  const before = sh`cat ${state}`;
  const { path } = (await succeed('-p', 'v-', home, dest)).snapshots[0];
  sh`echo ${before} > ${state}; btrfs -q subvolume delete ${path}`;
  await succeed('-N', 1, '-p', 'v-', home);
  await succeed('-p', 'v-', home, dest);
});

/** Backup disks that take turns at a mount point which lies on the source's own btrfs. */
function withRotation() {
  const { home, sourceDisk, targetDisk, folder } = makePair();
  const usb = `${sourceDisk.path}/usb`;
  sh`mkdir ${usb}`;
  detachOnCleanup(usb);
  const plugIn = (disk) => {
    sh`! mountpoint -q ${usb} || umount ${usb}`;
    if (disk) sh`mount --bind ${disk} ${usb}`;
  };
  return { home, folder, usb, plugIn, pool: sourceDisk.path, disks: [targetDisk.path, makeDisk().path] };
}

test('a nested subvolume or a volume that is new reaches every rotated disk, and never the empty mount point', async () => {
  const { home, usb, plugIn, pool, disks } = withRotation();
  const target = `path = "${usb}"\noptional = true`;
  const volumes = [volume(home, [target], 'recursive = true\nsnapshot_prefix = "v-"')];
  for (const disk of disks) {
    plugIn(disk);
    await succeed('run', '--adopt', '-c', writeConfig(volumes[0]));
  }
  subvolume(`${home}/vm`, `${pool}/photos`);
  const config = writeConfig([...volumes, volume(`${pool}/photos`, [target], 'snapshot_prefix = "photos-"')].join(''));
  plugIn(undefined);
  await succeed('run', '-c', config);
  expect(readdirSync(usb)).toEqual([]);
  for (const disk of disks) {
    plugIn(disk);
    expect((await succeed('run', '-c', config)).warnings).toEqual([]);
    expect(visible(disk).map((name) => name.replace(/-.*/, ''))).toEqual(expect.arrayContaining(['v+vm', 'photos']));
  }
});

test.each([
  ['the state is lost', ({ folder }) => sh`rm ${folder}/.snapferry/*.source.json`, []],
  ['all disks are unpinned', ({ home, url }) => succeed('unpin', '--disk', 'all', home, url), []],
  ['--adopt is given', () => {}, ['--adopt']],
])('nothing is written under the empty mount point when %s', async (_when, change, flags) => {
  const { home, folder, usb, plugIn, disks } = withRotation();
  for (const url of [usb, `${usb}/laptop`, `raw://${usb}/archives`]) {
    plugIn(disks[0]);
    await succeed(home, url);
    plugIn(undefined);
    await change({ home, folder, url });
    expect(await codeOf(flags, home, url)).toBe('TARGET_ABSENT');
    expect(readdirSync(usb)).toEqual([]);
  }
});

test('a disk that a new source has taken as its first is still refused for the others', async () => {
  const { home, usb, plugIn, pool, disks } = withRotation();
  plugIn(disks[0]);
  await succeed(home, usb);
  plugIn(disks[1]);
  subvolume(`${pool}/new`);
  for (const _run of [1, 2]) await succeed(`${pool}/new`, usb);
  expect(await codeOf(home, usb)).toBe('TARGET_ABSENT');
});

test('require_mount refuses an empty folder that is no mount point, on any filesystem', async () => {
  const { home, usb, plugIn, disks } = withRotation();
  for (const path of [usb, `${usb}/laptop`]) {
    const config = writeConfig(volume(home, [`path = "${path}"\nrequire_mount = true`]));
    plugIn(undefined);
    expect(await codeOf('run', '-c', config)).toBe('TARGET_ABSENT');
    expect(readdirSync(usb)).toEqual([]);
    plugIn(disks[0]);
    await succeed('run', '-c', config);
  }
});

test('with source and target swapped, nothing is written on either', async () => {
  const { home, targetDisk } = makePair();
  const backup = targetDisk.path;
  await succeed(home, backup);
  sh`mv ${home} ${home}-renamed`;
  const listing = () => sh`ls -A ${home}-renamed ${backup}`;
  const before = listing();
  const { status, error } = await json(backup, `${home}-renamed`);
  expect([status, error.message]).toEqual([2, expect.stringContaining('swapped')]);
  expect(listing()).toBe(before);
});

test("a swap is noticed with another tool's backups, and with snapper's snapshots", async () => {
  const { home, folder, dest, sourceDisk, targetDisk } = makePair();
  sh`btrfs -q send ${snapshot(home, `${sourceDisk.path}/by-hand`)} | btrfs -q receive ${targetDisk.path}`;
  expect((await json(targetDisk.path, home)).error.message).toContain('swapped');
  subvolume(folder);
  bySnapper(home, 1);
  await succeed('--layout', 'snapper', home, dest);
  expect((await json('--layout', 'snapper', dest, home)).error.message).toContain('swapped');
  expect(readdirSync(home).sort()).toEqual(['.snapshots', 'greeting']);
});

test('a pin follows its disk to another path, and not to another folder on that disk', async () => {
  const { home, folder, dest } = makePair();
  const sshd = await startSshd(scratch(), onCleanup);
  const args = ['-N', 1, '-p', 'v-', sshd.flags, home].flat();
  await succeed(args, dest);
  await succeed(args, sshd.url(dest));
  expect(visible(folder)).toHaveLength(1);
  expect(
    (await json('doctor', args.slice(2), sshd.url(dest))).findings.map(({ remedy }) => remedy).join(),
  ).not.toContain('unpin');
  await succeed(args, `${dest}-other`);
  expect(visible(folder)).toHaveLength(2);
  await succeed('unpin', args.slice(2), sshd.url(dest));
  await succeed('prune', args, `${dest}-other`);
  expect(visible(folder)).toHaveLength(1);
});

test('a read-only source is named as the cause, and works with a folder outside it', async () => {
  const { home, dest, sourceDisk } = makePair();
  sh`btrfs property set ${home} ro true`;
  expect((await json(home, dest)).error).toMatchObject({
    message: expect.stringContaining('is read-only'),
    hint: expect.stringContaining('--snapshot-folder'),
  });
  await succeed('-f', `${sourceDisk.path}/snapshots`, home, dest);
});
