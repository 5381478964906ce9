import { printable } from '../../base/text.js';
import { formatBytes } from '../../base/units.js';
import type { QgroupsReport } from '../../disks/inspect/qgroups.js';
import type { ResolvedFile } from '../../disks/inspect/resolve.js';
import type { SuperblockReport, SuperReport } from '../../disks/inspect/super.js';
import type { UsageReport } from '../../hosts/local/usage.js';
import { table } from '../table.js';

function superblockText({
  copy,
  offset,
  valid: _valid,
  problem,
  csum_ok: _ok,
  features,
  ...fields
}: SuperblockReport): string {
  const rows = Object.entries(fields).map(([name, value]) => [
    name,
    name.endsWith('flags') ? `0x${value.toString(16)}` : String(value),
  ]);
  return `Copy ${copy} at byte ${offset}: ${problem ?? 'valid'}\n${table([...rows, ['features', features.join(' ')]], '  ')}`;
}

export const superText = ({ superblocks }: SuperReport): string => superblocks.map(superblockText).join('\n\n');

function fileLine({ path, subvolume, subvolume_id, inode, path_in_subvolume }: ResolvedFile): string {
  if (path !== null) return path;
  if (path_in_subvolume === null) return `inode ${inode} of subvolume ${subvolume_id} (deleted)`;
  return `${[subvolume, path_in_subvolume].filter(Boolean).join('/')} (from the top-level subvolume; not mounted)`;
}

export function filesText({ files }: { files: readonly ResolvedFile[] }): string {
  return [...new Set(files.map(fileLine))].map(printable).join('\n');
}

export function qgroupsText({ enabled, inconsistent, qgroups }: QgroupsReport): string {
  if (!enabled) return 'Quotas are off.';
  const size = (bytes: number | null): string => (bytes === null ? '-' : formatBytes(bytes));
  const rows = qgroups.map((qgroup) => [
    qgroup.id,
    ...[qgroup.referenced_bytes, qgroup.exclusive_bytes, qgroup.max_referenced_bytes, qgroup.max_exclusive_bytes].map(
      size,
    ),
    qgroup.parents.join(',') || '-',
    qgroup.subvolume === '' ? '(top level)' : (qgroup.subvolume ?? '-'),
  ]);
  const heading = ['qgroup', 'referenced', 'exclusive', 'max referenced', 'max exclusive', 'parents', 'subvolume'];
  return table([heading, ...rows]) + (inconsistent ? '\nThese figures are out of date. Run `btrfs quota rescan`.' : '');
}

export function usageText(usage: UsageReport): string {
  const overall = [
    ['Device size', usage.device_size_bytes],
    ['Allocated', usage.allocated_bytes],
    ['Unallocated', usage.unallocated_bytes],
    ['Used, with all copies', usage.used_bytes],
    ['Free for files', usage.free_bytes],
    ['Global reserve', usage.global_reserve_bytes],
  ] as const;
  const chunks = usage.chunks.map(({ type, profile, size_bytes, used_bytes }) => [
    type,
    profile,
    formatBytes(size_bytes),
    formatBytes(used_bytes),
  ]);
  const devices = usage.devices.map(({ devid, path, size_bytes, allocated_bytes, errors }) => [
    String(devid),
    path ?? '(missing)',
    formatBytes(size_bytes),
    formatBytes(allocated_bytes),
    String(Object.values(errors).reduce((sum, each) => sum + each)),
  ]);
  return [
    table([['UUID', usage.uuid ?? ''], ...overall.map(([name, bytes]) => [name, formatBytes(bytes)])]),
    table([['chunks', 'profile', 'size', 'used'], ...chunks]),
    table([['id', 'device', 'size', 'allocated', 'errors'], ...devices]),
  ].join('\n\n');
}
