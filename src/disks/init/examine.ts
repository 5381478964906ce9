import { closeSync, constants, openSync, readFileSync, statSync } from 'node:fs';
import { hasErrno, SnapferryError, unlessMissing } from '../../base/errors.js';
import { runProgram } from '../../base/process.js';
import { quote } from '../../base/text.js';
import { backingFileOf, loopDevicesOn, sizeOf, sysfsOf } from '../../hosts/local/block-devices.js';
import { requireExisting } from '../../hosts/local/on-btrfs.js';
import { readMounts } from '../../hosts/local/probe.js';

export interface ExaminedDevice {
  /** With symlinks resolved. */
  path: string;
  size_bytes: number;
  /** The filesystems, partition tables and the like that it holds. */
  signatures: string[];
}

/** The kernel refuses an exclusive open while a mount in any namespace, swap, LVM or md has the device or a partition of it. */
function isClaimed(device: string): boolean {
  try {
    closeSync(openSync(device, constants.O_RDONLY | constants.O_EXCL));
    return false;
  } catch (thrown) {
    if (hasErrno(thrown, 'EBUSY')) return true;
    throw thrown;
  }
}

function claimOn(device: string): string | undefined {
  if (!isClaimed(device)) return undefined;
  const mount = readMounts().find(({ source }) => source === device);
  return mount
    ? `it is mounted at ${quote(mount.mountPoint)}`
    : 'it or one of its partitions is mounted, or is in use by swap, LUKS, LVM or RAID';
}

function useOfFile(path: string): string | undefined {
  const loops = loopDevicesOn(path);
  if (loops.length > 0) return loops.map(claimOn).find(Boolean) ?? `it is attached to ${loops.join(', ')}`;
  const swaps = unlessMissing(() => readFileSync('/proc/swaps', 'utf8')) ?? '';
  return swaps.includes(`\n${path.replaceAll(' ', '\\040')} `) ? 'it is in use as swap' : undefined;
}

function useOf(path: string): string | undefined {
  const sysfs = sysfsOf(path);
  if (statSync(path).isFile()) return useOfFile(path);
  // A second loop device on one image has the same blocks, and the kernel does not know.
  const image = sysfs && backingFileOf(sysfs);
  return [path, ...(image ? loopDevicesOn(image) : [])].map(claimOn).find(Boolean);
}

async function signaturesOn(path: string, signal: AbortSignal): Promise<string[]> {
  const output = await runProgram('wipefs', ['--no-act', '--json', '--output', 'TYPE,LABEL,UUID', path], { signal });
  const found: { type: string; label: string | null; uuid: string | null }[] = output.trim()
    ? JSON.parse(output).signatures
    : [];
  return [
    ...new Set(found.map(({ type, label, uuid }) => [type, label && quote(label), uuid].filter(Boolean).join(' '))),
  ];
}

/** Throws for what can never be formatted, whatever the user says. */
export async function examineDevice(given: string, signal: AbortSignal): Promise<ExaminedDevice> {
  const path = requireExisting(given);
  const stats = statSync(path);
  if (!stats.isFile() && !stats.isBlockDevice())
    throw new SnapferryError('BAD_INPUT', `${quote(given)} is neither a block device nor an image file`);
  const use = useOf(path);
  if (use) {
    throw new SnapferryError('FORBIDDEN', `will not format ${quote(given)}: ${use}`, {
      hint: 'Check that it is the right disk, and release it first. --force does not override this.',
    });
  }
  return { path, size_bytes: sizeOf(path), signatures: await signaturesOn(path, signal) };
}
