import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { makePair, scratch, shown, subvolumesOn, visible } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { expectBackupOf, expectSameTree } from '../support/tree.js';

/** Debian's snapper, with the source as its root so that its configuration stays out of /etc. */
function withSnapper() {
  const pair = makePair();
  const { home } = pair;
  sh`mkdir -p ${home}/etc/snapper/configs ${home}/etc/default; btrfs -q subvolume create ${home}/.snapshots
    echo 'SNAPPER_CONFIGS="root"' > ${home}/etc/default/snapper
    sed 's#^SUBVOLUME=.*#SUBVOLUME="/"#' /usr/share/snapper/config-templates/default > ${home}/etc/snapper/configs/root`;
  const snapper = (...args) => sh`echo $RANDOM >> ${home}/greeting; snapper --no-dbus --root ${[home, ...args]}`;
  return { ...pair, snapper };
}

test("snapper's snapshots are backed up in its layout, each incrementally and once", async () => {
  const { folder, dest, snapper } = withSnapper();
  for (let number = 1; number <= 11; number++) snapper('create');
  const { transfers, snapshots } = await succeed('-N', 1, folder, dest);
  expect(snapshots).toEqual([]);
  expect(transfers.map(({ snapshot, parent }) => [snapshot, parent])).toEqual(
    Array.from({ length: 11 }, (_, index) => [`${index + 1}/snapshot`, index === 0 ? null : `${index}/snapshot`]),
  );
  expectBackupOf(`${dest}/11/snapshot`, `${folder}/11/snapshot`);
  expect(readFileSync(`${dest}/11/info.xml`)).toEqual(readFileSync(`${folder}/11/info.xml`));
  expect(visible(folder)).toHaveLength(11);
  expect((await succeed('-n', 2, folder, dest)).transfers).toEqual([]);
  expect(visible(dest)).toEqual(['10', '11']);
  expect((await succeed('list', dest)).locations[0].series).toMatchObject([{ prefix: 'snapper', count: 2 }]);
});

test('when snapper deletes the parent and reuses its number, the next backup is incremental and the old one stays', async () => {
  const { folder, sourceDisk, dest, snapper } = withSnapper();
  snapper('create');
  await succeed(folder, dest);
  const before = shown(`${dest}/1/snapshot`, 'UUID');
  snapper('delete', 1);
  snapper('create');
  expect((await succeed(folder, dest)).transfers).toMatchObject([{ snapshot: '1_1/snapshot', parent: '1/snapshot' }]);
  expectBackupOf(`${dest}/1_1/snapshot`, `${folder}/1/snapshot`);
  expect(shown(`${dest}/1/snapshot`, 'UUID')).toBe(before);
  snapper('create', '--read-write');
  expect(await succeed(folder, dest)).toMatchObject({
    transfers: [],
    warnings: [],
    stderr: expect.stringMatching(/writable.*: 2$/m),
  });
  expect(subvolumesOn(sourceDisk.path).filter((path) => path.includes('pin'))).toHaveLength(1);
});

test.each(['', '/.snapshots'])(
  "backups that another tool put in DEST%s are built on, and snapper's filters apply",
  async (subfolder) => {
    const { home, folder, dest, snapper } = withSnapper();
    for (const flags of [[], ['--type', 'pre'], ['--cleanup-algorithm', 'timeline'], []]) snapper('create', ...flags);
    const into = `${dest}${subfolder}/1`;
    sh`mkdir -p ${into}; cp ${folder}/1/info.xml ${into}; btrfs -q send ${folder}/1/snapshot | btrfs -q receive ${into}`;
    const config = `${scratch()}/config.toml`;
    const text = `[[volumes]]\npath = "${home}"\nsource = "snapper"\ntargets = [{ path = "${dest}" }]\n[volumes.snapper]\n`;
    writeFileSync(config, text);
    expect((await succeed('run', '-c', config)).transfers).toEqual([]);
    writeFileSync(config, `${text}min_age = "0s"\ninclude_types = ["single"]\nexclude_cleanup = ["timeline"]\n`);
    expect((await succeed('run', '-c', config)).transfers).toMatchObject([
      { snapshot: '4/snapshot', parent: '1/snapshot' },
    ]);
    expect(visible(dest + subfolder)).toEqual(['1', '4']);
  },
);

test('several computers share a disk, each in its own folder', async () => {
  const [one, other] = [withSnapper(), withSnapper()];
  for (const { snapper } of [one, other]) snapper('create');
  await succeed(one.folder, `${one.targetDisk.path}/laptop`);
  expect((await json(other.folder, `${one.targetDisk.path}/laptop`)).error.code).toBe('WRONG_OWNER');
  await succeed(other.folder, `${one.targetDisk.path}/desktop`);
  expect(subvolumesOn(one.targetDisk.path)).toEqual(['desktop/1/snapshot', 'laptop/1/snapshot']);
});

test("Timeshift's writable snapshots are sent through copies, incrementally even after it deletes the parent", async () => {
  const { home, sourceDisk, dest } = makePair();
  const folder = `${sourceDisk.path}/timeshift-btrfs/snapshots`;
  const dates = [1, 2, 3].map((day) => `2024-01-0${day}_10-00-00`);
  const take = (date) =>
    sh`mkdir -p ${folder}/${date}; cd ${folder}/${date}; echo ${date} > ${home}/date; echo '{}' > info.json
      for member in @ @home; do btrfs -q subvolume snapshot ${home} $member; done`;
  take(dates[0]);
  take(dates[1]);
  expect((await succeed('--dry-run', folder, dest)).transfers).toHaveLength(4);
  expect((await succeed(folder, dest)).transfers.map(({ parent }) => parent)).toEqual([
    null,
    `${dates[0]}/@`,
    null,
    `${dates[0]}/@home`,
  ]);
  sh`btrfs -q subvolume delete ${folder}/${dates[1]}/@*; rm -r ${folder}/${dates[1]}`;
  take(dates[2]);
  expect((await succeed(`${folder}/..`, dest)).transfers.map(({ parent }) => parent)).toEqual([
    `${dates[1]}/@`,
    `${dates[1]}/@home`,
  ]);
  expect((await succeed(folder, dest)).transfers).toEqual([]);
  expect(visible(`${dest}/${dates[2]}`)).toEqual(['@', '@home', 'info.json']);
  expectSameTree(`${dest}/${dates[2]}/@home`, `${folder}/${dates[2]}/@home`);
  expect(shown(`${folder}/${dates[2]}/@`, 'Flags')).toBe('-');
  expect(subvolumesOn(sourceDisk.path).filter((path) => path.includes('.snapferry'))).toHaveLength(2);
});
