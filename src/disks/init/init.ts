import type { Context } from '../../base/context.js';
import { failureOf, SnapferryError, throwIfAborted, usageError } from '../../base/errors.js';
import { findProgram, runProgram } from '../../base/process.js';
import { quote } from '../../base/text.js';
import { kernelRefusal } from '../../native/kernel.js';
import { inspectSuper } from '../inspect/super.js';
import { type ExaminedDevice, examineDevice } from './examine.js';
import { chooseLayout, type DiskLayout, mkfsArguments } from './mkfs.js';
import type { DiskSettings } from './settings.js';

export interface DiskRequest extends DiskSettings {
  dryRun?: boolean | undefined;
  force?: boolean | undefined;
  /** Asked, with `force`, before anything that a device holds is erased. */
  confirm(holding: readonly ExaminedDevice[]): Promise<boolean>;
}

export interface DiskReport extends DiskLayout {
  dry_run: boolean;
  /** Null in a dry run. */
  uuid: string | null;
  label: string;
  checksum: string;
  devices: ExaminedDevice[];
  command: string[];
}

async function examineAll(paths: readonly string[], signal: AbortSignal): Promise<ExaminedDevice[]> {
  const devices: ExaminedDevice[] = [];
  for (const path of paths) {
    const device = await examineDevice(path, signal);
    if (devices.some((other) => other.path === device.path)) throw usageError(`${quote(device.path)} is named twice`);
    devices.push(device);
  }
  return devices;
}

function requireForce(holding: readonly ExaminedDevice[]): never {
  const contents = holding.map(({ path, signatures }) => `${quote(path)} holds ${signatures.join(', ')}`);
  throw new SnapferryError('FORBIDDEN', `will not format: ${contents.join('; ')}`, {
    hint: 'To erase that for good, use --force.',
  });
}

/** No refusal, since formatting needs nothing of the kernel, and the disk may be meant for another machine. */
function warnIfUnmountable({ checksum }: DiskSettings, { data, metadata }: DiskLayout, log: Context['log']): void {
  const choice = [checksum, data, metadata].find((each) => /^(xxhash|sha256|blake2|raid1c)/.test(each));
  const refusal = choice && kernelRefusal({ what: `mounting a btrfs with ${choice}`, since: '5.5', instead: '' });
  if (refusal) log.warning(refusal.message);
}

/** Makes one btrfs filesystem of `paths`. Every check comes before the first write to any of them. */
export async function initDisk(
  paths: readonly string[],
  request: DiskRequest,
  { log, signal }: Context,
): Promise<DiskReport> {
  if (!findProgram('mkfs.btrfs'))
    throw new SnapferryError('MISSING_PROGRAM', 'the program mkfs.btrfs is needed, and is not installed', {
      hint: 'Install btrfs-progs.',
    });
  const devices = await examineAll(paths, signal);
  const layout = chooseLayout(
    request,
    devices.map(({ size_bytes }) => size_bytes),
  );
  const holding = devices.filter(({ signatures }) => signatures.length > 0);
  const real = devices.map(({ path }) => path);
  const args = [...(await mkfsArguments(request, layout)), ...(holding.length > 0 ? ['--force'] : []), ...real];
  if (holding.length > 0 && !request.force) requireForce(holding);
  if (/raid[56]/.test(layout.data + layout.metadata))
    log.warning('RAID5 and RAID6 can lose data after a power cut. raid1 or raid1c3 is safer for backups.');
  warnIfUnmountable(request, layout, log);
  const { label, checksum, dryRun = false } = request;
  const report = { dry_run: dryRun, uuid: null, label, checksum, ...layout, devices, command: ['mkfs.btrfs', ...args] };
  if (dryRun) return report;

  if (holding.length > 0) {
    if (!(await request.confirm(holding)))
      throw new SnapferryError('CANCELLED', 'not confirmed, so nothing was changed');
    // While the question was open, a disk may have been mounted, or swapped for another.
    if (JSON.stringify(await examineAll(paths, signal)) !== JSON.stringify(devices))
      throw new SnapferryError('FORBIDDEN', 'a device changed after it was examined, so nothing was formatted');
  }
  throwIfAborted(signal);
  await runProgram('mkfs.btrfs', args, { detached: true });
  // The kernel would otherwise go on showing the partitions that are gone.
  for (const { path } of holding.filter(({ signatures }) => signatures.some((each) => /^(gpt|dos)\b/.test(each))))
    await failureOf(() => runProgram('blockdev', ['--rereadpt', path]));
  return { ...report, uuid: inspectSuper(real[0] ?? '', 0).superblocks[0]?.fsid ?? null };
}
