import { existsSync, readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { unlessMissing } from '../../base/errors.js';

const SECTOR_BYTES = 512;

const attribute = (directory: string, name: string): string | undefined =>
  unlessMissing(() => readFileSync(join(directory, name), 'utf8').replace(/\n$/, ''));

/** The folder in sysfs of the block device at `path`. */
export function sysfsOf(path: string): string | undefined {
  const stats = unlessMissing(() => statSync(path, { bigint: true }));
  if (!stats?.isBlockDevice()) return undefined;
  const major = (stats.rdev >> 8n) & 0xfffn;
  const minor = (stats.rdev & 0xffn) | ((stats.rdev >> 12n) & 0xfff00n);
  return unlessMissing(() => realpathSync(`/sys/dev/block/${major}:${minor}`));
}

/** Of a block device or an image file. */
export function sizeOf(path: string): number {
  const sysfs = sysfsOf(path);
  return sysfs ? Number(attribute(sysfs, 'size')) * SECTOR_BYTES : statSync(path).size;
}

export function backingFileOf(sysfs: string): string | undefined {
  try {
    return attribute(sysfs, 'loop/backing_file');
  } catch {
    // It is being detached at this moment.
    return undefined;
  }
}

export function loopDevicesOn(file: string): string[] {
  const names = unlessMissing(() => readdirSync('/sys/block')) ?? [];
  return names.filter((name) => backingFileOf(`/sys/block/${name}`) === file).map((name) => `/dev/${name}`);
}

function disksBelow(sysfs: string): string[] {
  if (existsSync(join(sysfs, 'partition'))) return disksBelow(dirname(sysfs));
  const lower = unlessMissing(() => readdirSync(join(sysfs, 'slaves'))) ?? [];
  if (lower.length > 0) return lower.flatMap((name) => disksBelow(realpathSync(join(sysfs, 'slaves', name))));
  return [backingFileOf(sysfs) ?? `/dev/${basename(sysfs)}`];
}

/** The whole disks under a device, through partitions, LUKS, LVM and md. A loop device's disk is its image file. */
export function disksUnder(path: string): string[] {
  const sysfs = sysfsOf(path);
  return sysfs ? disksBelow(sysfs) : [];
}
