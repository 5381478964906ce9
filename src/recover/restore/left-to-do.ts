import {
  closeSync,
  constants,
  existsSync,
  fstatSync,
  openSync,
  readdirSync,
  readFileSync,
  realpathSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { unlessMissing } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { MIB } from '../../base/units.js';
import { withDirectory } from '../../hosts/local/descriptors.js';
import { fstabPath, readMounts } from '../../hosts/local/probe.js';
import { mountOf, parseFstab } from '../../hosts/mount-table.js';
import { subvolumesIn } from '../../native/subvolumes.js';
import type { Destination } from './destination.js';

/** A restored subvolume, and the one whose place it took. */
export interface Succession {
  oldId: bigint;
  newId: bigint;
  /** From the top-level subvolume, with a slash in front. */
  place: string;
}

/** Where boot loaders keep the kernel's command line, from a system's root. */
const BOOT_FILES = [
  'etc/default/grub',
  'etc/kernel/cmdline',
  'boot/grub/grub.cfg',
  'boot/grub2/grub.cfg',
  'boot/cmdline.txt',
  'boot/firmware/cmdline.txt',
  'boot/armbianEnv.txt',
  'boot/extlinux/extlinux.conf',
];

/** Empty for anything but a small, regular file. A backup can have anything at these paths. */
function textOf(path: string): string {
  try {
    const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    try {
      const status = fstatSync(fd);
      return status.isFile() && status.size < MIB ? readFileSync(fd, 'utf8') : '';
    } finally {
      closeSync(fd);
    }
  } catch {
    return '';
  }
}

/** For a device as fstab and `root=` name it. One that is not there, as in a rescue system, may be this one. */
function mayBe(filesystem: string, source: string): boolean {
  const [, tag, value = ''] = /^([A-Z]+)="?(.*?)"?$/.exec(source) ?? [];
  const known = `/sys/fs/btrfs/${filesystem}`;
  if (tag === 'UUID') return value.toLowerCase() === filesystem;
  if (tag === 'LABEL') return textOf(`${known}/label`).trim() === value;
  const device = unlessMissing(() => realpathSync(tag ? `/dev/disk/by-${tag.toLowerCase()}/${value}` : source));
  const devices = unlessMissing(() => readdirSync(`${known}/devices`));
  return !device?.startsWith('/dev/') || !devices || devices.includes(basename(device));
}

/** The one that these mount options fail to reach, since they name it by an id that it does not have. */
function missedBy(options: readonly string[], successions: readonly Succession[]): [Succession, string] | undefined {
  const byId = options.find((option) => option.startsWith('subvolid='));
  const place = options.find((option) => option.startsWith('subvol='))?.replace(/^subvol=\/?/, '/');
  const missed = successions.find((each) => byId === `subvolid=${each.oldId}` || each.place === place);
  return byId && missed && byId !== `subvolid=${missed.newId}` ? [missed, byId] : undefined;
}

const remedy = ([{ place, newId }, byId]: [Succession, string]): string =>
  `change ${byId} to subvolid=${newId}, or leave it out and use subvol=${place}`;

function stillMounted({ path }: Destination, old: string, successions: readonly Succession[]): string[] {
  const mounts = readMounts();
  const { device } = mountOf(path, mounts) ?? {};
  return mounts
    .filter(
      (mount) =>
        mount.device === device && successions.some(({ oldId }) => mount.options.includes(`subvolid=${oldId}`)),
    )
    .map(({ mountPoint }) => {
      const way = mountPoint === '/' ? 'reboot' : 'unmount it and mount it again, or reboot';
      return `the mount ${quote(mountPoint)} still shows the old subvolume: ${way}. Until then, what is written there goes to ${quote(old)}`;
    });
}

function inFstab(file: string, { filesystem }: Destination, successions: readonly Succession[]): string[] {
  return parseFstab(textOf(file)).flatMap(({ source, mountPoint, options }) => {
    const missed = missedBy(options, successions);
    return missed && mayBe(filesystem, source)
      ? `the fstab ${quote(file)} mounts ${quote(mountPoint)} by the old subvolume's id: ${remedy(missed)}`
      : [];
  });
}

function inCommandLine(file: string, { filesystem }: Destination, successions: readonly Succession[]): string[] {
  const text = textOf(file);
  const root = /\broot=([^\s"']+)/.exec(text)?.[1];
  const missed = [...text.matchAll(/\brootflags=([^\s"']+)/g)].flatMap(([, options = '']) => [
    missedBy(options.split(','), successions),
  ]);
  const first = missed.find(Boolean);
  if (!first || (root && !root.includes('$') && !mayBe(filesystem, root))) return [];
  const where = file.startsWith('/proc/') ? "the kernel's command line" : `the kernel's command line in ${quote(file)}`;
  return [`${where} names the old subvolume by its id: in the boot loader's settings, ${remedy(first)}`];
}

/** What still leads to a subvolume that was replaced, in this system or in one that lies beside it. */
export async function findLeftToDo(
  destination: Destination,
  old: string,
  successions: readonly Succession[],
): Promise<string[]> {
  const folder = dirname(destination.path);
  const beside = (await withDirectory(folder, subvolumesIn))
    .filter(({ name, readOnly }) => !readOnly && !name.includes('.replaced-'))
    .map(({ name }) => join(folder, name))
    .filter((root) => existsSync(join(root, 'etc')));
  return [
    ...stillMounted(destination, old, successions),
    ...[fstabPath(), ...beside.map((root) => join(root, 'etc/fstab'))].flatMap((file) =>
      inFstab(file, destination, successions),
    ),
    ...['/proc/cmdline', ...beside.flatMap((root) => BOOT_FILES.map((file) => join(root, file)))].flatMap((file) =>
      inCommandLine(file, destination, successions),
    ),
  ];
}
