import { statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { makeDisk, makePair, mount, scratch, snapshot } from '../support/disk.js';
import { addressOf, attach, damage, makeImage } from '../support/setups.js';
import { bash, sh } from '../support/shell.js';

const lines = (text: string): string[] => text.trim().split('\n').sort();
const printed = async (...args): Promise<string[]> => lines((await snapferry('inspect', ...args)).stdout);

function expectSameAsDumpSuper(ours, device: string): void {
  const dump = sh`btrfs inspect-internal dump-super -s ${ours.copy} ${device}`;
  const theirs = (name: string) =>
    new RegExp(`^${name.replace(/^dev_|^(?=devid)/, 'dev_item.')}\\t+(\\S+)`, 'm').exec(dump)?.[1];
  const {
    copy: _copy,
    offset,
    valid,
    problem,
    csum_ok,
    csum_type,
    csum,
    features,
    metadata_uuid: _uuid,
    ...fields
  } = ours;
  expect({ offset, valid, problem, csum_ok }).toEqual({
    offset: ours.bytenr,
    valid: true,
    problem: null,
    csum_ok: true,
  });
  expect(dump).toContain(`(${csum_type})`);
  expect(`0x${csum}`).toBe(theirs('csum'));
  expect(Object.keys(fields).length).toBeGreaterThan(25);
  for (const [name, value] of Object.entries(fields))
    expect(value, name).toBe(typeof value === 'number' ? Number(theirs(name)) : theirs(name));
  const flags = dump.slice(dump.indexOf('compat_flags')).match(/\b[A-Z][A-Z_\d]+\b/g);
  expect(features.sort()).toEqual(flags?.map((flag) => flag.toLowerCase()).sort());
}

test.each(['crc32c', 'xxhash', 'sha256', 'blake2'])(
  'super reads all three copies with %s as btrfs-progs does',
  async (checksum) => {
    const image = makeImage('257G');
    sh`mkfs.btrfs -q -K -L offsite --csum ${checksum} ${image}`;
    const { superblocks } = await succeed('inspect', 'super', '--all', checksum === 'crc32c' ? attach(image) : image);
    expect(superblocks.map(({ copy }) => copy)).toEqual([0, 1, 2]);
    for (const superblock of superblocks) expectSameAsDumpSuper(superblock, image);
  },
);

test('super names a damaged copy, still reads the other, and refuses what is no btrfs', async () => {
  const image = makeImage();
  expect((await json('inspect', 'super', image)).error.code).toBe('NOT_BTRFS');
  sh`mkfs.btrfs -q -L ${'a\x1b[2Jb'} ${image}; btrfstune -m ${image}; printf x | dd of=${image} bs=1 seek=69000 conv=notrunc status=none`;
  const damaged = await json('inspect', 'super', '-a', image);
  expect(damaged.status).toBe(5);
  expect(damaged.superblocks.map(({ csum_ok }) => csum_ok)).toEqual([false, true]);
  const [second] = (await succeed('inspect', 'super', '-s', 1, image)).superblocks;
  expect(second.metadata_uuid).not.toBe(second.fsid);
  expect(sh`btrfs inspect-internal dump-super -s 1 ${image}`).toMatch(
    new RegExp(`metadata_uuid\\s+${second.metadata_uuid}`),
  );
  expect((await snapferry('inspect', 'super', '-s', 1, image)).stdout).toContain('a\\x1b[2Jb');
  expect((await json('inspect', 'super', '-s', 2, image)).error.message).toMatch(/too small to have copy 2/);
  const fifo = `${scratch()}/fifo`;
  sh`mkfifo ${fifo}`;
  expect((await json('inspect', 'super', fifo)).error.code).toBe('BAD_INPUT');
});

test('ids, inodes and addresses resolve as with btrfs-progs', async () => {
  const { path } = makeDisk();
  const inner = `${path}/a dir/outer/deep/inner`;
  const file = `${inner}/data file`;
  sh`cd ${path}; mkdir 'a dir'; btrfs -q subvolume create 'a dir/outer'; mkdir 'a dir/outer/deep'; btrfs -q subvolume create ${inner}
    head -c 1M /dev/urandom > ${file}; mkdir ${inner}/sub; ln ${file} ${inner}/sub/link; cp --reflink ${file} clone; sync -f .`;
  snapshot(inner, `${path}/snap`);
  const [id, inode, address] = [sh`btrfs inspect-internal rootid ${file}`, statSync(file).ino, addressOf(file) + 8192];
  sh`dd if=/dev/urandom of=${path}/clone bs=64K count=1 conv=notrunc status=none; sync -f ${path}`;

  for (const each of [path, file])
    expect(await printed('rootid', each)).toEqual([sh`btrfs inspect-internal rootid ${each}`]);
  expect(await printed('subvolid-resolve', id, path)).toEqual([
    sh`btrfs inspect-internal subvolid-resolve ${id} ${path}`,
  ]);
  expect(await printed('inode-resolve', inode, `${inner}/sub`)).toEqual(
    lines(sh`btrfs inspect-internal inode-resolve ${inode} ${inner}`),
  );
  // btrfs-progs names the files only of subvolumes that have a mount of their own.
  const theirs = [
    ...sh`btrfs inspect-internal logical-resolve -P ${address} ${path}`.matchAll(/inode (\d+) .* root (\d+)/g),
  ].map(
    ([, number, root]) =>
      sh`btrfs inspect-internal inode-resolve ${number} ${path}/"$(btrfs inspect-internal subvolid-resolve ${root} ${path})"`,
  );
  expect(await printed('logical-resolve', address, path)).toEqual(lines(theirs.join('\n')));
  expect(theirs).toHaveLength(2);
  const { files } = await succeed('inspect', 'logical-resolve', '-o', `0x${address.toString(16)}`, path);
  const uses = new Set(files.map((each) => `inode ${each.inode} offset ${each.offset} root ${each.subvolume_id}`));
  expect([...uses].sort()).toEqual(lines(sh`btrfs inspect-internal logical-resolve -P -o ${address} ${path}`));
  expect(uses.size).toBe(3);

  const metadata = /^root\s+(\d+)/m.exec(sh`btrfs inspect-internal dump-super "$(findmnt -no SOURCE ${path})"`)?.[1];
  for (const [args, message] of [
    [['subvolid-resolve', 999, path], /no subvolume 999/],
    [['inode-resolve', 99999, path], /no file with inode 99999/],
    [['logical-resolve', 2 ** 40, path], /no file data/],
    [['logical-resolve', metadata, path], /no file data/],
    [['logical-resolve', '18446744073709551616', path], /whole number/],
    [['rootid', '/proc'], /not on a mounted btrfs/],
  ])
    expect((await json('inspect', args)).error.message).toMatch(message);
});

test('a file is named by the mount that shows it, and from the top level where none does', async () => {
  const disk = makeDisk();
  sh`cd ${disk.path}; btrfs -q subvolume create @home`;
  writeFileSync(`${disk.path}/@home/new\nline`, Buffer.alloc(65536, 1));
  const address = addressOf(`${disk.path}/@home/new\nline`);
  snapshot(`${disk.path}/@home`, `${disk.path}/hidden`);
  disk.unmount();
  disk.mount('subvol=@home');
  expect(await printed('logical-resolve', address, disk.path)).toEqual([
    `${disk.path}/new\\x0aline`,
    'hidden/new\\x0aline (from the top-level subvolume; not mounted)',
  ]);
});

test('min-dev-size agrees with btrfs-progs as gaps open', async () => {
  const { path } = makeDisk({ size: '2G' });
  const sizes = new Set<number>();
  for (const step of [
    'true',
    'for n in 1 2 3 4 5; do fallocate -l 200M $n; done',
    'rm 1 2 3; sync -f .; btrfs balance start -dusage=0 .',
  ]) {
    sh`cd ${path}; eval ${step}; sync -f .`;
    const { min_size_bytes: size } = await succeed('inspect', 'min-dev-size', path);
    expect(size, step).toBe(Number.parseInt(sh`btrfs inspect-internal min-dev-size ${path}`, 10));
    sizes.add(size);
  }
  expect(sizes.size).toBe(3);
  expect((await json('inspect', 'min-dev-size', '--id', 2, path)).error.hint).toBe('Its devices have the ids 1.');
});

test('usage and qgroups agree with btrfs-progs on two devices', async () => {
  const devices = [attach(makeImage('1G')), attach(makeImage('1G'))];
  const path = `${scratch()}/mnt`;
  sh`mkfs.btrfs -q -K -d raid1 -m raid1 ${devices}`;
  mount(devices[0], path, `device=${devices[1]}`);
  expect((await succeed('inspect', 'qgroups', path)).enabled).toBe(false);
  sh`cd ${path}; btrfs quota enable .; btrfs quota rescan -w .; btrfs qgroup create 1/7 .; btrfs -q subvolume create -i 1/7 one
    btrfs qgroup limit 90M 1/7 .; btrfs qgroup limit -e 50M one; head -c 3M /dev/urandom > one/file`;
  const { qgroups } = await succeed('inspect', 'qgroups', '--sync', path);
  const rows = sh`btrfs qgroup show --raw -pre ${path}`.split('\n').slice(2);
  expect(
    qgroups.map((each) =>
      [
        each.id,
        each.referenced_bytes,
        each.exclusive_bytes,
        each.max_referenced_bytes ?? 'none',
        each.max_exclusive_bytes ?? 'none',
        each.parents.join() || '-',
      ].join(' '),
    ),
  ).toEqual(rows.map((row) => row.split(/\s+/).slice(0, 6).join(' ')));
  expect(qgroups.map(({ subvolume }) => subvolume)).toEqual(['', 'one', null]);

  const usage = await succeed('inspect', 'usage', path);
  const theirs = sh`btrfs filesystem usage -b ${path}`.replace(/[ \t]+/g, ' ');
  for (const line of [
    `Device size: ${usage.device_size_bytes}\n`,
    `Device allocated: ${usage.allocated_bytes}\n`,
    `Device unallocated: ${usage.unallocated_bytes}\n`,
    `Used: ${usage.used_bytes}\n`,
    `Free (statfs, df): ${usage.free_bytes}\n`,
    `Global reserve: ${usage.global_reserve_bytes} `,
    ...usage.chunks.map(
      (chunk) => `${chunk.type},${chunk.profile}: Size:${chunk.size_bytes}, Used:${chunk.used_bytes} `,
    ),
    ...usage.devices.map((device) => `${device.path} ${device.size_bytes - device.allocated_bytes}`),
  ])
    expect(theirs.toLowerCase()).toContain(line.toLowerCase());
  expect([usage.chunks.length, usage.devices.length]).toEqual([3, 2]);
  expect((await snapferry('inspect', 'usage', path)).stdout).toMatch(/^data +raid1 .* 3\.00 MiB$/m);
  expect((await snapferry('inspect', 'qgroups', path)).stdout).toMatch(/^0\/256 .* 50\.00 MiB +1\/7 +one$/m);
});

test("a scrub's address, which is only the start of its 64 KiB, leads to the damaged file and its restore", async () => {
  const { home, dest, sourceDisk } = makePair();
  sh`cd ${home}; head -c 9000 /dev/urandom > sound; sync -f .; seq -f 'marker %g' 999 > beach.jpg`;
  await succeed('-f', '../snapshots', '-p', 'home-', home, dest);
  const logged = Math.floor(addressOf(`${home}/beach.jpg`) / 65536) * 65536;
  sourceDisk.unmount();
  damage(sourceDisk.image, 'marker 800');
  sourceDisk.mount();
  const inHome = async (...args) =>
    (await printed('logical-resolve', ...args, logged, home)).filter((path) => path.startsWith(home));
  expect(await inHome()).toEqual([`${home}/sound`]);
  const suspects = await inHome('--length', '64K');
  expect(suspects).toEqual([`${home}/beach.jpg`, `${home}/sound`]);
  expect((await bash`cat ${suspects} > /dev/null`).stderr).toBe(`cat: ${home}/beach.jpg: Input/output error\n`);
  await succeed('restore', dest, `${home}/beach.restored`, '--path', 'beach.jpg');
  expect(sh`cat ${home}/beach.restored`).toBe(sh`seq -f 'marker %g' 999`);
});
