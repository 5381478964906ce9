import { statfsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { SnapferryError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { kernelIsAtLeast } from '../../native/kernel.js';
import {
  type Allocation,
  formatQgroupId,
  pendingDeletions,
  type Qgroup,
  readAllocation,
  readDevices,
  readQuotas,
  removeQgroup,
} from '../../native/space.js';
import { filesystemInfo, flush } from '../../native/subvolumes.js';
import { allocatableBytes } from '../../plan/allocation.js';
import { type QuotaLimit, type SpaceInfo, storageUnder } from '../../plan/space.js';
import { mountOf } from '../mount-table.js';
import { withDirectory } from './descriptors.js';
import { readMounts, resolveExisting } from './probe.js';

/** The limits of `id` and of every qgroup above it. */
function limitsFrom(id: bigint, qgroups: readonly Qgroup[]): QuotaLimit[] {
  const qgroup = qgroups.find((each) => each.id === id);
  if (!qgroup) return [];
  const limits = qgroup.parents.flatMap((parent) => limitsFrom(parent, qgroups));
  const { referenced, referencedLimit, exclusive, exclusiveLimit } = qgroup;
  const name = formatQgroupId(id);
  if (referencedLimit !== undefined)
    limits.push({ qgroup: name, kind: 'referenced', limitBytes: referencedLimit, usedBytes: referenced });
  if (exclusiveLimit !== undefined)
    limits.push({ qgroup: name, kind: 'exclusive', limitBytes: exclusiveLimit, usedBytes: exclusive });
  return limits;
}

function quotaLimits(
  fd: number,
  directory: string,
  joined: bigint | undefined,
): Pick<SpaceInfo, 'quotaEnabled' | 'quotas'> {
  const { enabled, simple, qgroups, own } = readQuotas(fd);
  if (joined !== undefined && !qgroups.some((each) => each.id === joined)) {
    throw new SnapferryError('NOT_FOUND', `${quote(directory)} has no qgroup ${formatQgroupId(joined)}`, {
      hint: enabled
        ? 'Make it with `btrfs qgroup create`.'
        : 'Quotas are off there, and snapferry never turns them on.',
    });
  }
  // A new subvolume counts against the qgroup it is told to join. Only simple quotas fall back on the folder's.
  const inherited = simple ? (qgroups.find((each) => each.id === own)?.parents ?? []) : [];
  const groups = joined === undefined ? inherited : [joined];
  return { quotaEnabled: enabled, quotas: groups.flatMap((id) => limitsFrom(id, qgroups)) };
}

function summarise(
  chunks: readonly Allocation[],
  kind: 'data' | 'metadata',
): { used: number; free: number; copies: number } {
  const own = chunks.filter((chunk) => chunk[kind]);
  const used = own.reduce((sum, chunk) => sum + chunk.usedBytes, 0);
  const total = own.reduce((sum, chunk) => sum + chunk.totalBytes, 0);
  return { used, free: total - used, copies: Math.max(1, ...own.map((chunk) => chunk.copies)) };
}

const takesEncodedWrites = (): boolean => kernelIsAtLeast('5.18');

export function measureSpace(directory: string, qgroup: bigint | undefined): Promise<SpaceInfo> {
  const { existing } = resolveExisting(directory);
  return withDirectory(existing, async (fd) => {
    const filesystem = filesystemInfo(fd);
    // Qgroup figures reach the tree only with a commit.
    if (filesystem && qgroup !== undefined) await flush(fd);
    const chunks = filesystem ? readAllocation(fd) : [];
    const data = summarise(chunks, 'data');
    const metadata = summarise(chunks, 'metadata');
    const reserve = chunks.find((chunk) => chunk.reserve)?.totalBytes ?? 0;
    const mixed = chunks.some((chunk) => chunk.data && chunk.metadata);
    const { blocks, bavail, bsize } = statfsSync(existing);
    const profiles = chunks.flatMap((chunk) => (chunk.data ? chunk.profile : []));
    const devices = filesystem ? readDevices(fd).filter(({ path }) => path !== '') : [];
    // The kernel also says 0 where there is room for data but not for its metadata.
    const allocatable = bavail > 0 ? allocatableBytes(profiles, devices) : undefined;
    const options = mountOf(existing, readMounts())?.options ?? [];
    return {
      totalBytes: blocks * bsize,
      availableBytes: allocatable === undefined ? bavail * bsize : data.free + allocatable,
      dataUsedBytes: data.used,
      metadataUsedBytes: metadata.used,
      metadataFreeBytes: mixed ? 0 : Math.max(metadata.free - reserve, 0),
      dataCopies: data.copies,
      metadataCopies: metadata.copies,
      checksumShare: filesystem ? filesystem.checksumSize / filesystem.sectorSize : 0,
      ...(filesystem && storageUnder(options, takesEncodedWrites())),
      ...(filesystem ? quotaLimits(fd, directory, qgroup) : { quotaEnabled: false, quotas: [] }),
    };
  });
}

export function awaitCleaner(directory: string, signal: AbortSignal): Promise<void> {
  return withDirectory(directory, async (fd) => {
    await flush(fd);
    const awaited = new Set(pendingDeletions(fd));
    for (let pauseMs = 20; pendingDeletions(fd).some((id) => awaited.has(id)); pauseMs = Math.min(pauseMs * 2, 1000)) {
      await flush(fd);
      await sleep(pauseMs, undefined, { signal });
    }
    // Freed extents become usable with the commit after the cleaner's work.
    await flush(fd);
    for (const id of awaited) await removeQgroup(fd, id);
  });
}
