import { readFileSync } from 'node:fs';
import type { Cleanup } from '../../base/async.js';
import { mountUnseen } from '../../native/image.js';
import { subvolumeInfo } from '../../native/subvolumes.js';
import { closeLater } from './descriptors.js';
import { readMounts } from './probe.js';

/**
 * The same subvolume, with the owners that the disk has and a stream carries. An idmapped mount, such as systemd-homed
 * makes, shows others, and keeps even root out of the files that it has no mapping for.
 */
export async function holdUnmapped(root: number, cleanup: Cleanup): Promise<number> {
  const id = /^mnt_id:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${root}`, 'utf8'))?.[1];
  const mount = readMounts().find((each) => each.id === id);
  if (!mount?.options.includes('idmapped')) return root;
  const options = `subvolid=${subvolumeInfo(root).id}`;
  return closeLater(await mountUnseen({ source: mount.source, type: 'btrfs', options, readOnly: true }), cleanup);
}
