import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { makeDisk, makePair, mount, scratch, shown, visible } from '../support/disk.js';
import { subvolume } from '../support/pasts.js';
import { sh } from '../support/shell.js';
import { P } from './rot.js';

const idOf = (path) => shown(path, 'Subvolume ID');
const defaultOf = (path) => sh`btrfs subvolume get-default ${path}`.split(' ')[1];

test.each(['.', 'inner'])('the default subvolume passes to the one that takes its place: %s', async (which) => {
  const { home, dest } = makePair();
  subvolume(`${home}/inner`);
  await succeed('--recursive', P, home, dest);
  await succeed('restore', '--replace', dest, home);
  expect(defaultOf(home)).toBe('5');
  sh`btrfs subvolume set-default ${home}/${which}`;
  expect((await succeed('restore', '--replace', dest, home)).left_to_do).toEqual([]);
  expect(defaultOf(home)).toBe(idOf(`${home}/${which}`));
});

test('nested subvolumes without a backup move over, from any depth, and one whose place is taken is named', async () => {
  const { home, dest } = makePair();
  sh`cd ${home}; mkdir taken; echo file > taken/f`;
  subvolume(`${home}/vm`, `${home}/vm/inner`, `${home}/kept`, `${home}/kept/cache`);
  await succeed('--recursive', '--exclude', 'vm', '--exclude', 'kept/cache', P, home, dest);
  sh`cd ${home}; rm -r taken; mkdir -p new/deep`;
  subvolume(`${home}/taken`, `${home}/new/deep/later`);
  const paths = ['kept/cache', 'new/deep/later', 'vm'];
  const ids = () => [...paths, 'vm/inner'].map((path) => idOf(`${home}/${path}`));
  const before = ids();
  const preview = await succeed('restore', '--dry-run', '--replace', dest, home);
  expect([preview.would_replace, preview.moved]).toEqual([home, expect.arrayContaining(paths)]);

  const { moved, replaced, left_to_do } = await succeed('restore', '--replace', dest, home);
  expect([moved.sort(), ids()]).toEqual([paths, before]);
  expect(left_to_do).toEqual([expect.stringContaining(`mv -T ${replaced}/taken ${home}/taken`)]);
  expect(sh`cat ${home}/taken/f; stat -c %i ${replaced}/taken`).toBe('file\n256');
  expect(visible(`${replaced}/.snapshots`)).toHaveLength(2);
});

test('each mount, fstab line and kernel command line that still leads to the old one is named, with what to change', async () => {
  const { home, dest, sourceDisk } = makePair();
  const [files, other] = [scratch(), makeDisk().path];
  const [uuid, otherUuid] = [sourceDisk.path, other].map(
    (path) => sh`findmnt -no UUID ${path} | grep . || blkid -po value -s UUID $(findmnt -no SOURCE ${path})`,
  );
  const [device, old] = [sh`findmnt -no SOURCE ${sourceDisk.path}`, idOf(home)];
  sh`mkdir -p ${home}/etc ${home}/boot`;
  writeFileSync(`${home}/etc/fstab`, `UUID=${uuid} / btrfs subvolid=999,subvol=/home 0 0\n`);
  writeFileSync(`${home}/boot/cmdline.txt`, `root=UUID=${uuid} rootflags=subvolid=${old} quiet\n`);
  await succeed(P, home, dest);
  mount(device, `${files}/live`, 'subvol=home');
  writeFileSync(
    `${files}/fstab`,
    `${device} /by-id btrfs subvolid=${old} 0 0\nUUID=${uuid} /by-name btrfs subvol=home 0 0\nUUID=${otherUuid} /other btrfs subvolid=${old} 0 0\n`,
  );
  writeFileSync(`${files}/cmdline`, `root=UUID=${uuid} rootflags=noatime,subvolid=${old} ro\n`);
  const refused = await json('restore', '--replace', dest, `${files}/live`);
  expect(refused.error.hint).toContain(`mount -o subvolid=5 ${device} /mnt\`, and replace '/mnt/home'`);

  const under = ['unshare', '--mount', 'sh', '-c', 'mount --bind "$0" /proc/cmdline && exec "$@"', `${files}/cmdline`];
  const { left_to_do, warnings } = await succeed('restore', '--replace', dest, home, {
    under,
    env: { LIBMOUNT_FSTAB: `${files}/fstab` },
  });
  const change = (from) => `change subvolid=${from} to subvolid=${idOf(home)}, or leave it out and use subvol=/home`;
  expect(left_to_do).toEqual(
    [
      `'${files}/live' still shows the old subvolume: unmount it`,
      `mounts '/by-id' by the old subvolume's id: ${change(old)}`,
      `'${home}/etc/fstab' mounts '/' by the old subvolume's id: ${change(999)}`,
      `the kernel's command line names the old subvolume by its id: in the boot loader's settings, ${change(old)}`,
      `'${home}/boot/cmdline.txt' names`,
    ].map((text) => expect.stringContaining(text)),
  );
  expect(warnings).toEqual(left_to_do);
});

test('if the swap fails, nothing is left beside the old one', async () => {
  const { home, dest, sourceDisk } = makePair();
  await succeed(P, home, dest);
  sh`chattr +i ${home}`;
  expect((await json('restore', '--replace', dest, home)).error.message).toMatch(/^cannot replace/);
  expect(visible(sourceDisk.path)).toEqual(['home']);
});
