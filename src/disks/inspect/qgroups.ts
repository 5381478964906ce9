import { onBtrfs } from '../../hosts/local/on-btrfs.js';
import { formatQgroupId, readQuotas } from '../../native/space.js';
import { flush, subvolumePath } from '../../native/subvolumes.js';

export interface QgroupsReport {
  enabled: boolean;
  simple: boolean;
  inconsistent: boolean;
  qgroups: {
    id: string;
    /** From the top-level subvolume. Null above level 0, and for a deleted subvolume. */
    subvolume: string | null;
    referenced_bytes: number;
    exclusive_bytes: number;
    max_referenced_bytes: number | null;
    max_exclusive_bytes: number | null;
    parents: string[];
  }[];
}

/** The figures are those of the last commit; `sync` makes one first. */
export function inspectQgroups(path: string, sync: boolean): Promise<QgroupsReport> {
  return onBtrfs(path, async (fd) => {
    if (sync) await flush(fd);
    const { enabled, simple, inconsistent, qgroups } = readQuotas(fd);
    return {
      enabled,
      simple,
      inconsistent,
      qgroups: qgroups.map((qgroup) => ({
        id: formatQgroupId(qgroup.id),
        subvolume: subvolumePath(fd, qgroup.id) ?? null,
        referenced_bytes: qgroup.referenced,
        exclusive_bytes: qgroup.exclusive,
        max_referenced_bytes: qgroup.referencedLimit ?? null,
        max_exclusive_bytes: qgroup.exclusiveLimit ?? null,
        parents: qgroup.parents.map(formatQgroupId),
      })),
    };
  });
}
