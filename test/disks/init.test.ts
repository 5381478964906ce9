import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { makeDisk, mount, scratch, unmount } from '../support/disk.js';
import { attach, makeImage } from '../support/setups.js';
import { BIN, command, sh, start } from '../support/shell.js';

const dumpSuper = (device: string): string => sh`btrfs inspect-internal dump-super ${device}`.replace(/\s+/g, ' ');
const digest = (image: string): string => sh`head -c 2M ${image} | sha1sum`;

test('label, checksum, profiles and features reach the filesystem', async () => {
  const devices = [attach(makeImage('1G')), attach(makeImage('1G'))];
  const label = `-f "$(x)" it's`;
  const { uuid, config } = await succeed(
    'disk',
    'init',
    `--label=${label}`,
    '--checksum',
    'xxhash',
    '-d',
    'raid0',
    '-O',
    'quota,^no-holes',
    devices,
  );
  const dump = dumpSuper(devices[1]);
  for (const part of [`label ${label} `, '(xxhash64)', ` fsid ${uuid}`, 'num_devices 2']) expect(dump).toContain(part);
  expect(dump).not.toMatch(/NO_HOLES|MIXED_GROUPS/);
  expect(config).toContain(`filesystem_uuid = "${uuid}"`);
  const path = `${scratch()}/mnt`;
  mount(devices[0], path, `device=${devices[1]}`);
  expect(sh`btrfs filesystem df ${path}`).toMatch(/Data, RAID0.*Metadata, RAID1/s);
  expect(sh`btrfs qgroup show ${path}`).toContain('0/5');
});

test('a tiny disk is mixed unless told otherwise', async () => {
  const [tiny, small] = [makeImage('64M'), makeImage('256M')];
  await succeed('disk', 'init', tiny);
  await succeed('disk', 'init', '--no-mixed', small);
  expect(dumpSuper(tiny)).toContain('MIXED_GROUPS');
  expect(dumpSuper(small)).not.toContain('MIXED_GROUPS');
});

test('a signature stays until erasing is both forced and confirmed', async () => {
  const [blank, used] = [makeImage(), makeImage()];
  sh`mkswap -q -L precious ${used}`;
  const before = [digest(blank), digest(used)];
  for (const [args, message] of [
    [[], /holds swap 'precious'/],
    [['--yes'], /holds swap/],
    [['--force'], /must be confirmed/],
    [['-fy', '-O', 'nonsense'], /no feature 'nonsense'/],
    [['-fy', '-m', 'raid1c3'], /needs 3 devices/],
    [['-fy', '-M', '-d', 'single', '-m', 'raid1'], /one profile/],
    [['-fy', '-L', 'x'.repeat(300)], /at most 254 bytes/],
    [['-fy', blank], /named twice/],
    [['-fy', scratch()], /neither a block device/],
    [['-fy', makeImage('1M')], /too small/],
  ])
    expect((await json('disk', 'init', blank, used, args)).error.message).toMatch(message);
  expect((await succeed('disk', 'init', '-f', '--dry-run', used)).command).toContain('--force');

  const onTerminal = (answer: string) =>
    start('script', ['-qec', command`${BIN} disk init --force ${used}`, '/dev/null'], {
      input: `${answer}\n`,
      env: { SHELL: '/bin/sh' },
    }).finished;
  expect(await onTerminal('y')).toMatchObject({ status: 1, stdout: expect.stringContaining("swap 'precious'") });
  expect([digest(blank), digest(used)]).toEqual(before);
  expect((await onTerminal('yes')).status).toBe(0);
  expect(sh`blkid -p -o value -s TYPE ${used}`).toBe('btrfs');
  await succeed('disk', 'init', '--force', '--yes', '-L', 'again', used);
  expect(dumpSuper(used)).toContain('label again');
});

test('a partition table counts as a signature', async () => {
  const image = makeImage();
  sh`printf 'label: gpt\n,' | sfdisk -q ${image}`;
  expect((await json('disk', 'init', image)).error.message).toMatch(/holds gpt/);
});

test('an image on two loop devices is said to be mounted, whichever of them is', async () => {
  const image = makeImage('200M');
  sh`mkfs.ext4 -q ${image}`;
  for (const device of [attach(image), attach(image)]) {
    const place = scratch();
    mount(device, place, 'ro');
    expect((await json('disk', 'init', '--force', '--yes', image)).error.message).toContain(`mounted at '${place}'`);
    unmount(place);
  }
});

test('what is mounted is refused by any of its names, even when forced', async () => {
  const disk = makeDisk();
  const device = sh`findmnt -no SOURCE ${disk.path}`;
  const link = `${scratch()}/link`;
  sh`echo safe > ${disk.path}/file; ln -s ${device} ${link}`;
  for (const name of [device, link, disk.image, attach(disk.image)])
    expect((await json('disk', 'init', '--force', '--yes', name)).error.message).toContain(
      `it is mounted at '${disk.path}'`,
    );
  expect(sh`cat ${disk.path}/file`).toBe('safe');
});
