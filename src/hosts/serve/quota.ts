import { existsSync, lstatSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { SnapferryError } from '../../base/errors.js';
import { formatBytes, KIB, MIB } from '../../base/units.js';
import { formatQgroupId, readQuotas } from '../../native/space.js';
import { UNFINISHED_PREFIX } from '../../native/subvolumes.js';
import { withDirectory } from '../local/descriptors.js';
import { LocalHost } from '../local/local-host.js';
import { forbidden, type Gate } from './confinement.js';
import type { ServeOptions } from './options.js';

/** A client whose quota is used up must still be able to lock, and to be pruned. */
const FREE_FILE_BYTES = 16 * MIB;
const BYTES_FOR_A_NAME = KIB;

/** Decides which qgroup a client's subvolumes join, and counts its other files against that. */
export class Quota {
  private readonly host = new LocalHost();
  private readonly approved = new Set<string>();
  private fileBytes: number | undefined;
  private room: number | undefined;

  constructor(private readonly options: ServeOptions) {}

  /** Whether the server's owner has put the root, or something under it, in this qgroup. */
  private async isOwn(qgroup: bigint, root: string, gate: Gate): Promise<boolean> {
    const under = (await this.host.allSubvolumes(root)).filter(({ path }) => path !== undefined && gate.contains(path));
    const ids = new Set([(await this.host.probe(root)).subvolume?.id, ...under.map(({ lineage }) => lineage.id)]);
    const { qgroups } = await withDirectory(root, readQuotas);
    return qgroups.some(({ id, parents }) => ids.has(id) && parents.includes(qgroup));
  }

  /** The qgroup for what is made in `directory`, whichever the client has asked for. */
  async qgroupFor(directory: string, asked: bigint | undefined, gate: Gate): Promise<bigint | undefined> {
    const { root } = this.options;
    const qgroup = this.options.qgroup ?? asked;
    const key = `${qgroup} ${directory}`;
    if (root === undefined || qgroup === undefined || this.approved.has(key)) return qgroup;
    if (this.options.qgroup === undefined && !(await this.isOwn(qgroup, root, gate)))
      throw forbidden(`use the qgroup ${formatQgroupId(qgroup)}`).withHint(
        'Leave --qgroup out here, and give it to `snapferry serve` on the server.',
      );
    // This throws for a qgroup that does not exist, which some kernels pass over in silence.
    await this.host.space(directory, qgroup);
    this.approved.add(key);
    return qgroup;
  }

  private async bytesUnder(directory: string): Promise<number> {
    const subvolumes = await this.host.subvolumes(directory, 1);
    const counted = new Set(subvolumes.flatMap(({ name, readOnly }) => (readOnly ? name : [])));
    let bytes = 0;
    for (const name of readdirSync(directory)) {
      if (counted.has(name) || name.startsWith(UNFINISHED_PREFIX)) continue;
      const status = lstatSync(join(directory, name), { throwIfNoEntry: false });
      bytes += BYTES_FOR_A_NAME;
      bytes += status?.isDirectory()
        ? await this.bytesUnder(join(directory, name)).catch(() => 0)
        : (status?.size ?? 0);
    }
    return bytes;
  }

  /** Comes before a file or a folder is made at `path`. Those lie in no backup, and so the kernel may not count them. */
  async charge(path: string, gate: Gate, bytes = 0): Promise<void> {
    const { root, qgroup } = this.options;
    const pinned = gate.entry(path);
    if (root === undefined || qgroup === undefined || (bytes === 0 && existsSync(pinned))) return;
    const names = existsSync(dirname(pinned)) ? 1 : path.split('/').length;
    const total = (this.fileBytes ?? (await this.bytesUnder(root))) + bytes + names * BYTES_FOR_A_NAME;
    if (total > FREE_FILE_BYTES) {
      this.room ??= await this.roomIn(root, qgroup);
      if (total - FREE_FILE_BYTES > this.room)
        throw new SnapferryError(
          'QUOTA_EXCEEDED',
          `with ${formatBytes(total)} in files beside its backups, this client is over the limit of qgroup ${formatQgroupId(qgroup)}`,
        );
    }
    this.fileBytes = total;
  }

  private async roomIn(root: string, qgroup: bigint): Promise<number> {
    const { own, qgroups } = await withDirectory(root, readQuotas);
    if (qgroups.some(({ id, parents }) => id === own && parents.includes(qgroup))) return Infinity;
    const { quotas } = await this.host.space(root, qgroup);
    return Math.min(...quotas.map(({ limitBytes, usedBytes }) => limitBytes - usedBytes));
  }
}
