import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { mount, unmountEverywhere } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { armbian, blankCard, expectSameSystem, flash, gptBoard, MIB, mountMemory } from './cards.js';

const CARDS = [
  { type: 'ext4', make: () => armbian() },
  { type: 'btrfs', make: () => armbian(['mkfs.btrfs', '-q', '-K'], 'compress=zstd') },
];

test.each(CARDS)(
  'on $type, data under /mnt is copied, and all that is left out has its size',
  async ({ type, make }) => {
    const { root } = make();
    sh`cd ${root}; mkdir -p mnt/{userdata,usb} media/cdrom snap/core/1 home/pi/.cache/deep var/log; ln -s 1 snap/core/current
    fill() { head -c $1M /dev/urandom > $2; }
    fill 1 mnt/userdata/table; fill 2 home/pi/thesis; fill 1 var/log/a.log; fill 2 var/log/b.log; rm tmp/junk var/swap
    ${type === 'btrfs' ? ['btrfs', '-q', 'subvolume', 'create'] : 'mkdir'} srv; mkdir srv/deep; fill 5 srv/deep/film; ln srv/deep/film srv/link
    printf '/srv\n/**/*.log\n' > etc/excludes`;
    mountMemory(`${root}/mnt/usb`);
    sh`head -c 1M /dev/zero > ${root}/mnt/usb/other`;
    const args = ['--exclude-from', `${root}/etc/excludes`, '--root', root, `${root}/home/pi/board.img`];
    const { left_out, stderr } = await succeed('image', ...args);
    expect(left_out.data).toEqual([
      { path: '/srv', bytes: 5 * MIB, reason: 'excluded' },
      { path: '/var/log', bytes: 3 * MIB, reason: 'excluded' },
      { path: '/home/pi', bytes: 2 * MIB, reason: 'holds the image' },
    ]);
    expect(left_out.mounts).toMatchObject([{ path: '/mnt/usb', bytes: MIB }]);
    expect(stderr).toMatch(/warning.*'\/home\/pi' holds the image.*2\.00 MiB/);
    expect((await snapferry('image', '-q', '-U', ...args)).stdout).toMatch(
      /Left out:\n +\/srv +5\.00 MiB.*\/home\/pi +2\.00 MiB/s,
    );
    const copy = flash(`${root}/home/pi/board.img`, 1);
    expect(sh`cd ${copy.root}; find mnt media snap | sort`.split('\n')).toEqual(
      sh`cd ${root}; find mnt media snap | grep -v usb/ | sort`.split('\n'),
    );
  },
);

test('in a system folder, what is only named like the image is reported', async () => {
  const { root } = armbian();
  sh`cd ${root}; rm tmp/junk var/swap; mkdir mnt/board.d
    for file in board.d/notes board.xz board.zst.partial board.log; do head -c 1M /dev/urandom > mnt/$file; done`;
  const { left_out } = await succeed('image', '--dry-run', '--root', root, `${root}/mnt/board`);
  expect(left_out.data).toEqual([{ path: '/mnt/board.d', bytes: MIB, reason: 'excluded' }]);
});

test.each(CARDS)('on $type, the swap files of fstab are empty and usable, also after an update', async ({ make }) => {
  const { root, image } = make();
  sh`cd ${root}; rm var/swap
    for file in var/swap home/excluded; do
      touch $file; chattr +C $file 2>/dev/null || true; chmod 600 $file; fallocate -l 24M $file; mkswap -q -L mine $file
      echo secret | dd of=$file bs=4K seek=1 conv=notrunc status=none; echo "/$file none swap sw 0 0" >> etc/fstab
    done; echo /home/excluded > etc/excludes`;
  for (const mode of [[], ['-U']]) {
    const { stderr } = await succeed('image', ...mode, '--exclude-from', `${root}/etc/excludes`, '--root', root, image);
    expect(stderr).toContain("the swap file '/home/excluded' is excluded");
    const copy = flash(image, 1);
    const swap = `${copy.root}/var/swap`;
    expect(sh`swapon ${swap}; swapoff ${swap}; stat -c '%a %s' ${swap}; swaplabel ${swap}`).toMatch(
      /^600 25165824\nLABEL: mine/,
    );
    expect(readFileSync(swap).includes('secret')).toBe(false);
    copy.eject();
  }
});

test('a stale twin never stands in for a mount of another disk in silence', async () => {
  const { device, root, image } = gptBoard();
  const other = blankCard('label: dos\n,\n', '40M');
  unmountEverywhere(`${root}/boot`);
  sh`dd if=${device}p2 of=${other.device}p1 bs=1M status=none`;
  mount(`${other.device}p1`, `${root}/boot`);
  const { error } = await json('image', '--root', root, image);
  expect(error).toMatchObject({
    message: expect.stringContaining('/boot is on another disk'),
    hint: expect.stringContaining('Partition 2'),
  });
  sh`sed -i /boot/d ${root}/etc/fstab`;
  expect((await succeed('image', '--dry-run', '--root', root, image)).stderr).toMatch(
    /warning.*'\/boot' is mounted from/,
  );
});

test('-e holds cloud-init back, and an image of the restored system grows again', async () => {
  const { root, image } = armbian();
  sh`mkdir -p ${root}/etc/cloud/cloud.cfg.d`;
  await succeed('image', '-e', '--root', root, image);
  const restored = flash(image, 1).root;
  expect(sh`cat ${restored}/etc/cloud/cloud.cfg.d/*`).toContain('growpart:\n  mode: "off"');
  expect(existsSync(`${restored}/etc/growroot-disabled`)).toBe(true);
  await succeed('image', '--root', restored, `${image}2`);
  expectSameSystem(flash(`${image}2`, 1).root, root, /cloud\.cfg\.d'/);
});

test('a read-only root grows and is read-only again, and one under an overlay is warned of', async () => {
  const { root, image } = armbian(['mkfs.btrfs', '-q', '-K']);
  writeFileSync(`${root}/etc/overlayroot.conf`, 'overlayroot="tmpfs"\n');
  expect((await succeed('image', '--root', root, image)).stderr).toMatch(/overlay, so the image will not grow/);
  const copy = flash(image, 1, 'ro', '2G');
  expect(readFileSync(`${copy.root}/etc/systemd/system/snapferry-expand.service`, 'utf8')).not.toContain('ReadWrite');
  sh`sh ${copy.root}/etc/snapferry-expand.sh ${copy.root}`;
  expect(Number(sh`df -B1 --output=size ${copy.root} | tail -n 1`)).toBeGreaterThan(2000 * MIB);
  expect(sh`findmnt -no OPTIONS ${copy.root}; find ${copy.root}/etc -name 'snapferry*'`).toMatch(/^ro,\S+$/);
});

test("shrink-backup's cron lines run, with its exclude file, and never make an image smaller", async () => {
  const { root, image } = armbian();
  sh`mkdir -p ${root}/usr/local/etc; echo '/var/lib/*' > ${root}/usr/local/etc/shrink-backup.conf`;
  const made = await succeed('image', '-ytzq', '--fix', '--no-color', '--root', root, image, 100);
  expect(made.left_out.patterns).toEqual(['/var/lib/*']);
  for (const args of [
    ['-U', image, 10],
    ['-U', image, 0],
    ['-Ua', image, 10],
  ])
    expect((await succeed('image', '--root', root, ...args)).image_bytes).toBe(made.image_bytes);
  expect(await json('image', '--loop', image)).toMatchObject({
    status: 2,
    error: { hint: expect.stringContaining('losetup') },
  });
});
