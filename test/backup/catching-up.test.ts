import { expect, test } from 'vitest';
import { carry } from '../../src/hosts/carry.js';
import { checkpointTag } from '../../src/hosts/checkpoint.js';
import { LocalHost } from '../../src/hosts/local/local-host.js';
import { json, succeed } from '../support/cli.js';
import { makeDisk, makePair, onCleanup, scratch, shown, snapshot, subvolumesOn, visible } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { expectBackupOf } from '../support/tree.js';

const RUN = ['-S', '-p', 'home-'];
const nameOf = (index: number): string => `home-${2000 + index}0101-000000`;

function backlog(count: number, disks = {}, size = (_index: number) => '20K') {
  const pair = makePair(disks);
  const names = Array.from({ length: count }, (_, index) => nameOf(index));
  for (const [index, name] of names.entries()) {
    sh`cd ${pair.home}; echo ${name} >> log; head -c ${size(index)} /dev/urandom > data`;
    snapshot(pair.home, `${pair.folder}/${name}`);
  }
  const expectAll = (): void => {
    for (const name of names) expectBackupOf(`${pair.dest}/${name}`, `${pair.folder}/${name}`);
    expect(subvolumesOn(pair.targetDisk.path)).toEqual(names.map((name) => `backups/${name}`));
  };
  return { ...pair, names, expectAll };
}

test.each(['locally', 'under serve'])('%s, each backup of a catch-up costs three commits', async (where) => {
  const { home, dest, names, expectAll } = backlog(8, { target: { options: 'commit=300' } });
  const server = where === 'locally' ? undefined : await startSshd(scratch(), onCleanup);
  await succeed(RUN, server?.flags ?? [], home, server?.url(dest) ?? dest);
  expectAll();
  const made = names.map((name) => Number(shown(`${dest}/${name}`, 'Gen at creation')));
  const commits = made.slice(1).map((generation, index) => generation - made[index]);
  // Another test's sync can add one here and there.
  expect(Math.min(...commits), String(commits)).toBe(3);
  // Other tools find relatives by this line.
  expect(names.slice(1).map((name) => shown(`${dest}/${name}`, 'Parent UUID'))).toEqual(
    names.slice(0, -1).map((name) => shown(`${dest}/${name}`, 'UUID')),
  );
});

test('a long stream among tiny ones arrives, and each has the size of its estimate', async () => {
  const { home, folder, dest, expectAll } = backlog(7, {}, (index) => (index === 4 ? '3M' : '20K'));
  const { snapshots } = await succeed('estimate', folder, dest);
  const { transfers, warnings } = await succeed(RUN, '--verify', home, dest);
  expect([transfers.map((each) => each.stream_bytes), warnings]).toEqual([
    snapshots.map((each) => each.stream_bytes),
    [],
  ]);
  expectAll();
});

test.each([
  ['untouched', ':', true],
  ['written to', 'echo stray > stray', false],
  ['read-only', 'btrfs property set . ro true', false],
])('a spare that is %s', async (_, change, isUsed) => {
  const { home, folder, dest, expectAll, names } = backlog(2);
  const aside = `${folder}/later`;
  sh`mv ${folder}/${names[1]} ${aside}`;
  await succeed(RUN, home, dest);
  sh`mv ${aside} ${folder}/${names[1]}`;
  const spare = `${dest}/.snapferry/.snapferry-unfinished-next-${checkpointTag('series-home-')}-0`;
  sh`btrfs -q subvolume snapshot ${dest}/${names[0]} ${spare}; cd ${spare}; eval ${change}`;
  const uuid = shown(spare, 'UUID');
  // A run would sweep it first.
  const host = new LocalHost();
  const { signal } = new AbortController();
  const link = { bytesPerSecond: undefined, compress: false, stallSeconds: 0 };
  const [parent, path] = names.map((name) => `${folder}/${name}`);
  const send = { snapshot: path, parent, format: { version: 1, compressed: false }, link };
  const checkpoints = { series: checkpointTag('series-home-'), bytes: 2 ** 30, seconds: 100 };
  const receive = { directory: dest, name: names[1], parents: [names[0]], skipXattrs: [], checkpoints, link };
  const { arrivals } = await carry(() => host.send(send, signal), [() => host.receive(receive, {})], { signal });
  expect(arrivals[0].failure).toBeUndefined();
  expectAll();
  expect(shown(`${dest}/${names[1]}`, 'UUID') === uuid).toBe(isUsed);
});

test('a backup whose data the disk did not take is not published', async () => {
  // The target's file lies on a disk with room for its metadata, but not for the second backup's data.
  const { path: under } = makeDisk({ size: '400M' });
  const { home, folder, dest, names, targetDisk } = backlog(1);
  const image = `${under}/target.img`;
  targetDisk.unmount();
  sh`touch ${image}; chattr +C ${image}; truncate -s 1G ${image}; mkfs.btrfs -q -K -m single ${image}
    fallocate -l 13M ${image}; mount -o loop ${image} ${targetDisk.path}`;
  await succeed(RUN, home, dest);
  const metadata = /METADATA[\s\S]*?stripe 0 devid 1 offset (\d+)/.exec(
    sh`btrfs inspect-internal dump-tree -t chunk ${image}`,
  );
  sh`fallocate -o ${metadata[1]} -l 8M ${image}; fallocate -o 64M -l 64K ${image}; sync -f ${under}
    cat /dev/zero > ${under}/filler || :; sync -f ${under}; head -c 6M /dev/urandom > ${home}/data`;
  snapshot(home, `${folder}/${nameOf(1)}`);
  const { status } = await json(RUN, '--no-check-space', home, dest);
  expect([status === 0, visible(dest)]).toEqual([false, names]);
});

test('a catch-up that ends early leaves no spare behind', async () => {
  const { home, dest, names, targetDisk } = backlog(3);
  const archives = scratch();
  await succeed(RUN, '--full-after', '9999d', home, `raw://${archives}`);
  // The last archive builds on this one, and so is not even tried.
  sh`rm ${archives}/${names[1]}.*`;
  expect((await json('copy', `raw://${archives}`, dest)).status).not.toBe(0);
  expect(subvolumesOn(targetDisk.path)).toEqual([`backups/${names[0]}`]);
});
