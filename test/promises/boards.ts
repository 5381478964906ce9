import { mkdirSync, writeFileSync } from 'node:fs';
import { attach, tagOf } from '../image/cards.js';
import { mount } from '../support/disk.js';
import { sh, start } from '../support/shell.js';
import { linesOfReport } from './tour.js';

export const FILESYSTEMS = ['ext4', 'btrfs'];

/** Mounts the `card.img` in `directory`. */
export function insertCard(directory: string): string {
  const root = `${directory}/root`;
  mount(`${attach(`${directory}/card.img`)}p1`, root);
  return root;
}

/** A system with no random data, which keeps its fixture small. */
export function makeCard(directory: string, filesystem: string): string {
  sh`cd ${directory}; truncate -s 300M card.img; echo start=8192,type=83,bootable | sfdisk -q card.img`;
  const [device, root] = [`${attach(`${directory}/card.img`)}p1`, `${directory}/root`];
  sh`mkfs.${filesystem} -q ${device}`;
  mount(device, root);
  const uuid = tagOf(device, 'UUID');
  for (const folder of ['etc/systemd/system', 'boot', 'usr/bin', 'home'])
    mkdirSync(`${root}/${folder}`, { recursive: true });
  writeFileSync(`${root}/etc/fstab`, `UUID=${uuid} / auto defaults 0 1\n`);
  sh`cd ${root}; echo rootdev=UUID=${uuid} > boot/armbianEnv.txt; echo kernel > boot/Image; seq 5000 > home/kept; echo old > home/changed
    cd usr/bin; touch systemctl sfdisk partx findmnt btrfs resize2fs`;
  return root;
}

/** Verifies and updates `board.img` with the build in `checkout`, and returns the exit codes and JSON keys. */
export async function tourImage(checkout: string, directory: string, root: string): Promise<string[]> {
  const lines = [];
  for (const [name, ...args] of [
    ['image verify', 'verify'],
    ['image --dry-run', '--update', '--dry-run', '--root', root],
    ['image', '--update', '--root', root],
  ]) {
    const { finished } = start(`${checkout}/bin/snapferry.js`, ['image', ...args, '--json', `${directory}/board.img`]);
    lines.push(...linesOfReport(name, await finished));
  }
  return lines;
}
