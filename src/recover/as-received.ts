import { realpathSync } from 'node:fs';
import { join } from 'node:path';
import type { Cleanup } from '../base/async.js';
import { holdSubvolume } from '../hosts/local/descriptors.js';
import { readMounts } from '../hosts/local/probe.js';
import { mountOf } from '../hosts/mount-table.js';
import { applyFlags, type FlaggedInode, findFlagged, findPlaceholders, removePlaceholder } from '../native/recovery.js';
import { createSnapshot, flush, markReceived, setReadOnly, subvolumeInfo } from '../native/subvolumes.js';
import { contentGeneration, identityOf } from '../plan/identity.js';
import type { Workbench } from './workbench.js';

/** The inodes of a subvolume on the workbench's filesystem that have flags which its mount options do not explain. */
export async function flaggedOn(bench: Workbench, fd: number, signal: AbortSignal): Promise<FlaggedInode[]> {
  const options = mountOf(realpathSync(bench.directory), readMounts())?.options ?? [];
  const compresses = options.some((option) => option.startsWith('compress='));
  const flagged = await findFlagged(fd, { generation: 0n, known: [] }, compresses, signal);
  return flagged.filter(({ flags }) => flags !== 'C' || !options.includes('nodatacow'));
}

/**
 * A stream expects its parent as a receiver has it. A snapshot also has chattr flags and placeholders, which would stand
 * in the stream's way or pass into the result. If this one has any, a copy without them takes its place.
 */
export async function holdAsReceived(
  snapshot: number,
  bench: Workbench,
  cleanup: Cleanup,
  signal: AbortSignal,
): Promise<number> {
  const [flagged, placeholders] = [await flaggedOn(bench, snapshot, signal), await findPlaceholders(snapshot, signal)];
  if (flagged.length + placeholders.length === 0) return snapshot;
  const name = bench.newName();
  await createSnapshot(snapshot, bench.fd, name, false);
  const copy = holdSubvolume(join(bench.path, name), cleanup);
  for (const { path } of flagged) await applyFlags(copy, undefined, { path, flags: '' }, signal);
  for (const path of placeholders) removePlaceholder(copy, path);
  await flush(copy);
  const lineage = subvolumeInfo(snapshot);
  await markReceived(copy, identityOf(lineage), lineage.receivedUuid ? lineage.stransid : contentGeneration(lineage));
  await setReadOnly(copy, true);
  return copy;
}
