import { failureOf } from '../../base/errors.js';
import { pathText, quote } from '../../base/text.js';
import { applyFlags } from '../../native/recovery.js';
import { subvolumeInfo } from '../../native/subvolumes.js';
import type { Entry } from '../../plan/transfers.js';
import { type Flagged, readFlags } from '../../series/side-records.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { flaggedOn } from '../as-received.js';
import type { Fetched } from '../fetch.js';
import type { Workbench } from '../workbench.js';
import type { Restoring } from './restoring.js';

export async function setFlags(
  { context, warn }: Restoring,
  root: number,
  base: number | undefined,
  flags: readonly Flagged[],
): Promise<void> {
  for (const flagged of flags) {
    const failure = await failureOf(() => applyFlags(root, base, flagged, context.signal));
    // A file may be half written again after any other failure.
    if (failure && !['ENOENT', 'EINVAL', 'EOPNOTSUPP'].includes(failure.errno ?? '')) throw failure;
    const path = quote(pathText(Buffer.from(flagged.path, 'hex')));
    if (failure) warn(`cannot set the flags ${flagged.flags} of ${path}: ${failure.message}`);
  }
}

/** A backup has a record of its flags. A snapshot still has the flags themselves. */
async function flagsAtItsTime(
  { catalog: { target }, context }: Restoring,
  { name, lineage }: Entry,
): Promise<Flagged[]> {
  if (lineage.receivedUuid || !(target instanceof BtrfsTarget)) return readFlags(target, lineage, context.log);
  return target.host.flagged(target.pathOf(name), { generation: 0n, known: [] }, context.signal);
}

/**
 * Gives `root`, a writable snapshot of what was fetched, the flags of the backup's own time. Returns those of the immutable
 * and append-only inodes, which come last: such a directory can be neither moved nor cleared away.
 */
export async function restoreFlags(
  restoring: Restoring,
  bench: Workbench,
  entry: Entry,
  fetched: Fetched,
  root: number,
): Promise<Flagged[]> {
  const present = fetched.parent ? await flaggedOn(bench, fetched.fd, restoring.context.signal) : [];
  const isTheSnapshot = fetched.parent !== undefined && !subvolumeInfo(fetched.fd).receivedUuid;
  const wanted = isTheSnapshot ? present : await flagsAtItsTime(restoring, entry);
  // These come from the local snapshot. Another tool's backup does not say whether it had them too.
  const named = new Set(wanted.map(({ path }) => path));
  const stale = entry.stamp || wanted.length > 0 ? present.filter(({ path }) => !named.has(path)) : [];
  const unlocked = wanted.map(({ path, flags }) => ({ path, flags: flags.replace(/[ia]/g, '') }));
  await setFlags(restoring, root, fetched.fd, [...stale.map(({ path }) => ({ path, flags: '' })), ...unlocked]);
  return wanted.filter(({ flags }) => /[ia]/.test(flags));
}
