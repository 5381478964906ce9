import { existsSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import type { Logger } from '../../base/context.js';
import { STORE } from '../btrfs/subvolumes.js';
import type { DirectoryFiles } from './file-tree.js';

const SCRIPT = '/etc/snapferry-expand.sh';
const UNIT = '/etc/systemd/system/snapferry-expand.service';
const LINK = '/etc/systemd/system/sysinit.target.wants/snapferry-expand.service';

/** It runs before the services, which may need room that only the grown filesystem has. */
const UNIT_TEXT = `[Unit]
Description=Grow the root filesystem to fill its disk
DefaultDependencies=no
After=systemd-remount-fs.service
Before=sysinit.target systemd-journal-flush.service systemd-tmpfiles-setup.service shutdown.target
Conflicts=shutdown.target
ConditionPathIsReadWrite=/etc
ConditionVirtualization=!container

[Service]
Type=oneshot
ExecStart=/bin/sh ${SCRIPT}
TimeoutStartSec=infinity

[Install]
WantedBy=sysinit.target
`;

const SCRIPT_TEXT = `#!/bin/sh
# Written by snapferry image. Grows the root partition and its filesystem, then removes itself.
# After a failure it stays, and tries again at the next boot. The argument is where the root is mounted.
set -eu
export LC_ALL=C PATH=/usr/sbin:/usr/bin:/sbin:/bin
root=\${1:-/}
field() { findmnt --noheadings --raw --nofsroot --output "$1" --mountpoint "$root" | tail -n 1; }

type=$(field FSTYPE)
if [ "$type" = btrfs ]; then
  node=/sys/class/block/$(basename "$(readlink -f "$(field SOURCE)")")
else
  node=/sys/dev/block/$(field MAJ:MIN)
fi
node=$(readlink -f "$node")
partition=/dev/$(basename "$node")
disk=/dev/$(basename "$(dirname "$node")")
number=$(cat "$node/partition")

if sfdisk --dump "$disk" 2>/dev/null | grep -qx 'label: gpt'; then
  # Before util-linux 2.35 this option is missing, and the next step moves the backup by itself.
  sfdisk --no-reread --no-tell-kernel --relocate gpt-bak-std "$disk" || true
fi
echo ', +' | sfdisk --quiet --no-reread --no-tell-kernel --wipe never --wipe-partitions never -N "$number" "$disk"
partx --update --nr "$number" "$disk"

if [ "$type" = btrfs ]; then
  btrfs filesystem resize max "$root"
  # The bases for updates of the image would only hold on to old data here.
  top=$(mktemp -d /run/snapferry-expand.XXXXXX)
  mount -t btrfs -o subvolid=5 "$partition" "$top"
  for base in "$top"/${STORE}/base-*; do
    [ ! -d "$base" ] || btrfs subvolume delete "$base" || true
  done
  rmdir "$top/${STORE}/.snapferry" "$top/${STORE}" 2>/dev/null || true
  umount -l "$top"
  rmdir "$top"
else
  resize2fs "$partition"
fi
rm -f "$root${LINK}" "$root${UNIT}" "$root${SCRIPT}"
`;

const hasProgram = (files: DirectoryFiles, name: string): boolean =>
  ['/usr/sbin', '/usr/bin', '/sbin', '/bin'].some((folder) => existsSync(files.locate(`${folder}/${name}`)));

/** The link itself, where `locate` would follow it. */
const entryPath = (files: DirectoryFiles, path: string): string => `${files.locate(dirname(path))}/${basename(path)}`;

export function removeExpansion(files: DirectoryFiles): void {
  for (const path of [LINK, UNIT, SCRIPT]) rmSync(entryPath(files, path), { force: true });
}

export function installExpansion(files: DirectoryFiles, rootType: string, log: Logger): void {
  removeExpansion(files);
  mkdirSync(files.locate(dirname(LINK)), { recursive: true, mode: 0o755 });
  writeFileSync(entryPath(files, SCRIPT), SCRIPT_TEXT, { mode: 0o755 });
  writeFileSync(entryPath(files, UNIT), UNIT_TEXT, { mode: 0o644 });
  symlinkSync(`../${basename(UNIT)}`, entryPath(files, LINK));
  const needed = ['systemctl', 'sfdisk', 'partx', 'findmnt', rootType === 'btrfs' ? 'btrfs' : 'resize2fs'];
  const missing = needed.filter((name) => !hasProgram(files, name));
  if (missing.length > 0)
    log.warning(`the system lacks ${missing.join(', ')}, so the image will not grow by itself at boot`);
}
