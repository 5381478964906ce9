import { quote, shellQuote } from '../../base/text.js';
import { formatBytes } from '../../base/units.js';
import { disksUnder } from '../../hosts/local/block-devices.js';
import { readMounts, resolveExisting } from '../../hosts/local/probe.js';
import { inspectUsage, type UsageReport } from '../../hosts/local/usage.js';
import { type Mount, mountOf } from '../../hosts/mount-table.js';
import { type Finding, finding, passed } from './finding.js';

/** The filesystem under a local source or target. */
export interface Filesystem {
  mount: Mount;
  /** Undefined where it is not btrfs. */
  usage: UsageReport | undefined;
  disks: string[];
}

const NEARLY_FULL = 0.05;

const HARMFUL_OPTIONS: Record<string, { severity: 'error' | 'warning'; harm: string; remedy?: string }> = {
  ro: {
    severity: 'error',
    harm: 'no snapshot or backup can be made',
    remedy: 'If btrfs went read-only by itself, `dmesg` says why. Otherwise remount it with rw.',
  },
  noacl: { severity: 'warning', harm: 'ACLs can be neither sent nor received' },
  nodatasum: { severity: 'warning', harm: 'new data gets no checksums, so damage goes unnoticed' },
  nodatacow: { severity: 'warning', harm: 'new data gets no checksums and no compression' },
  nobarrier: { severity: 'error', harm: 'a power cut can destroy the filesystem' },
  degraded: {
    severity: 'warning',
    harm: 'it may run without one of its devices, and write data with fewer copies',
    remedy: 'Replace the device with `btrfs replace`, then mount without degraded.',
  },
};

export async function readFilesystem(path: string): Promise<Filesystem | undefined> {
  const { existing } = resolveExisting(path);
  const mount = mountOf(existing, readMounts());
  if (!mount) return undefined;
  const usage = mount.type === 'btrfs' ? await inspectUsage(existing) : undefined;
  const devices =
    usage?.devices.flatMap((device) => device.path ?? []) ?? [mount.source].filter((source) => source.startsWith('/'));
  return { mount, usage, disks: devices.flatMap(disksUnder) };
}

function checkOptions({ mountPoint, options }: Mount): Finding[] {
  return Object.entries(HARMFUL_OPTIONS)
    .filter(([option]) => options.includes(option))
    .map(([option, { severity, harm, remedy = `Take ${option} out of fstab or mount_options, and mount it again.` }]) =>
      finding('mount-options', severity, `${quote(mountPoint)} is mounted with ${option}: ${harm}`, remedy),
    );
}

function checkProfiles({ chunks }: UsageReport, at: string): Finding[] {
  return chunks
    .filter(({ type, profile }) => type !== 'system' && /^raid[56]$/.test(profile))
    .map(({ type, profile }) => {
      const copies = profile === 'raid5' ? 'raid1' : 'raid1c3';
      const filters = type.split('+').map((kind) => `-${kind[0]}convert=${copies}`);
      return finding(
        'raid56',
        'warning',
        `${quote(at)} keeps ${type} as ${profile.toUpperCase()}, which a power cut can damage`,
        `Convert it: btrfs balance start ${filters.join(' ')} ${shellQuote(at)}`,
      );
    });
}

function checkDevices({ devices }: UsageReport, at: string): Finding[] {
  return devices.flatMap(({ devid, path, errors }) => {
    if (path === null)
      return finding(
        'devices',
        'error',
        `device ${devid} of ${quote(at)} is missing`,
        `Attach it, or replace it: btrfs replace start ${devid} NEW_DEVICE ${shellQuote(at)}`,
      );
    const counts = Object.entries(errors).flatMap(([kind, count]) => (count > 0 ? `${count} ${kind}` : []));
    if (counts.length === 0) return [];
    const remedy = `Check the disk and its cable, and run \`btrfs scrub start -B ${shellQuote(at)}\`. \`btrfs device stats -z ${shellQuote(at)}\` then resets the counters.`;
    return finding('devices', 'error', `${path} of ${quote(at)} has had errors: ${counts.join(', ')}`, remedy);
  });
}

function checkRoom({ free_bytes: free, chunks }: UsageReport, at: string): Finding[] {
  const used = chunks.reduce((sum, chunk) => sum + chunk.used_bytes, 0);
  if (free >= (used + free) * NEARLY_FULL) return [];
  return [
    finding(
      'space',
      'warning',
      `${quote(at)} has only ${formatBytes(free)} free`,
      'Keep fewer snapshots or backups, or add a device.',
    ),
  ];
}

export function checkFilesystem({ mount, usage }: Filesystem): Finding[] {
  const at = mount.mountPoint;
  const findings = [
    ...checkOptions(mount),
    ...(usage ? [checkProfiles, checkDevices, checkRoom].flatMap((check) => check(usage, at)) : []),
  ];
  return findings.length > 0 || !usage
    ? findings
    : [passed('devices', `${quote(at)} has safe mount options and profiles, and no device errors`)];
}

export function checkApart(
  source: Filesystem,
  target: Filesystem,
  names: { source: string; target: string },
): Finding[] {
  const disk = source.disks.find((each) => target.disks.includes(each));
  const shared =
    source.mount.device === target.mount.device ? 'the same filesystem' : disk && `the same disk, ${quote(disk)}`;
  if (!shared) return [];
  return [
    finding(
      'same-disk',
      'warning',
      `${quote(names.source)} and its target ${quote(names.target)} are on ${shared}, so one failure takes both`,
      'Add a target on another disk or machine.',
    ),
  ];
}
