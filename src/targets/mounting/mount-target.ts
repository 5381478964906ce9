import {
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  readlinkSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Context } from '../../base/context.js';
import { failureOf, SnapferryError, unlessMissing } from '../../base/errors.js';
import { shortHash } from '../../base/paths.js';
import { runProgram } from '../../base/process.js';
import { quote } from '../../base/text.js';
import type { Connections } from '../../hosts/connections.js';
import { probe, readMounts, resolveExisting } from '../../hosts/local/probe.js';
import { mountOf } from '../../hosts/mount-table.js';
import { tryLock } from '../../native/system.js';
import type { TargetConfig } from '../../plan/job.js';
import { absent } from '../presence.js';
import { type FoundDevice, findDevices } from './find-disk.js';

type Disk = NonNullable<TargetConfig['mount']>;

const POLL_MS = 50;
const UNMOUNT_PAUSES_MS = [0, 200, 1000];

/**
 * All that use one mount point agree through three files. `gate` is locked while one of them mounts or unmounts,
 * each holds a shared lock on `users`, and `ours` exists while the mount is snapferry's and not the user's.
 * The last to leave unmounts, also after the one that mounted has crashed.
 */
function sharedFiles(at: string): Record<'gate' | 'users' | 'ours', string> {
  const directory = process.env.SNAPFERRY_RUNTIME_DIR ?? '/run/snapferry';
  mkdirSync(directory, { recursive: true, mode: 0o700 });
  const stem = join(directory, `mount-${shortHash(readlinkSync('/proc/self/ns/mnt'))}-${shortHash(at)}`);
  return { gate: `${stem}.gate`, users: `${stem}.users`, ours: `${stem}.ours` };
}

async function behindGate(gate: string, signal: AbortSignal | undefined, work: () => Promise<void>): Promise<void> {
  const fd = openSync(gate, 'a', 0o600);
  try {
    while (!tryLock(fd)) await sleep(POLL_MS, undefined, { signal });
    await work();
  } finally {
    closeSync(fd);
  }
}

/** Only btrfs tells its UUID when mounted; another filesystem is known by its device. */
function isInPlace({ uuid, at }: Disk, devices: readonly FoundDevice[] = []): boolean {
  const mount = mountOf(at, readMounts());
  if (mount?.type === 'btrfs') return probe(at).filesystemUuid === uuid;
  const source = mount?.source.startsWith('/') && unlessMissing(() => realpathSync(mount.source));
  return devices.some(({ path }) => path === source);
}

function requireFreeMountPoint({ uuid, at }: Disk, entries: readonly string[]): void {
  if (readMounts().some(({ mountPoint, type }) => mountPoint === at && type !== 'autofs'))
    throw absent(
      `a filesystem other than ${uuid} is mounted at ${quote(at)}`,
      'Unmount it, or choose another mount_point.',
    );
  if (entries.length > 0) {
    throw new SnapferryError(
      'BAD_INPUT',
      `the mount point ${quote(at)} is not empty, and a mount would hide its files`,
      {
        hint: 'Move them away, or choose another mount_point.',
      },
    );
  }
}

async function mountUnlessThere(disk: Disk, ours: string, { log, signal }: Context): Promise<void> {
  const { uuid, at } = disk;
  if (isInPlace(disk)) return;
  const devices = await findDevices(uuid, signal);
  const [first] = devices;
  if (!first) throw absent(`the disk with the filesystem ${uuid} is not attached`, 'Attach it. Nothing was written.');
  mkdirSync(at, { recursive: true });
  // Reading it sets off an automount, if there is one.
  const entries = readdirSync(at);
  if (isInPlace(disk, devices)) return;
  requireFreeMountPoint(disk, entries);

  // Without udev, nobody has told the kernel where the other members are.
  const members = devices.length > 1 ? devices.map(({ path }) => `device=${path}`) : [];
  const options = [...members, disk.options || 'defaults'].join(',');
  log.info(`Mounting ${first.path} at ${at}`);
  writeFileSync(ours, '');
  const failure = await failureOf(() =>
    runProgram('mount', ['-o', options, '--source', first.path, '--target', at], { detached: true }),
  );
  if (!failure) return;
  rmSync(ours);
  throw failure
    .within(`cannot mount ${first.path} at ${quote(at)}`)
    .withHint("Check mount_options, and that all of the filesystem's devices are attached.");
}

/** The backups are safe by now, so a disk that stays mounted is worth only a warning. The next run tries again. */
async function unmount(at: string, ours: string, { log }: Context): Promise<void> {
  let failure: SnapferryError | undefined;
  for (const pause of UNMOUNT_PAUSES_MS) {
    await sleep(pause);
    const isMounted = readMounts().some(({ mountPoint }) => mountPoint === at);
    failure = isMounted ? await failureOf(() => runProgram('umount', [at], { detached: true })) : undefined;
    if (failure) continue;
    rmSync(ours);
    return log.info(`Unmounted ${at}`);
  }
  log.warning(`${quote(at)} stays mounted: ${failure?.message}`);
}

/** Mounts a target's filesystem until the connections close, unless it is mounted there already. */
export async function mountTarget(mount: Disk, { context, cleanup }: Connections): Promise<void> {
  const disk = { ...mount, at: resolveExisting(mount.at).path };
  if (process.geteuid?.() !== 0) {
    if (isInPlace(disk)) return;
    throw new SnapferryError('NO_PRIVILEGE', `only root can mount ${disk.uuid} at ${quote(disk.at)}`, {
      hint: 'Run it as root.',
    });
  }
  const { gate, users, ours } = sharedFiles(disk.at);
  await behindGate(gate, context.signal, async () => {
    await mountUnlessThere(disk, ours, context);
    const fd = openSync(users, 'a', 0o600);
    tryLock(fd, true);
    cleanup.add(() =>
      behindGate(gate, undefined, async () => {
        const isLast = tryLock(fd);
        closeSync(fd);
        if (isLast && existsSync(ours)) await unmount(disk.at, ours, context);
      }),
    );
  });
}
