import type { Logger } from '../../base/context.js';
import { SnapferryError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { identityOf } from '../../plan/identity.js';
import { HELD, type Verdict } from '../../plan/retention.js';
import type { Entry } from '../../plan/transfers.js';
import type { Catalog } from '../../series/catalog.js';
import { holdersOf, lockReason } from '../../series/older-tools/lock-table.js';
import { ngLocksIn } from '../../series/older-tools/ng-locks.js';
import { type Pruning, prepareRecordRemoval } from '../../series/side-records.js';
import { pinsInStore } from '../../series/state.js';
import { restorableIn } from '../../series/store/restorable.js';
import { carryOut, type Pruner } from './carry-out.js';
import { reportLocked } from './locked.js';

// What holds for every prune of backups, whoever does it.

/** The reasons to keep a backup that the store itself has. `history` is the series' own backups, oldest first. */
export async function protectionsIn(
  catalog: Catalog,
  key: string,
  history: readonly Entry[],
  log: Logger,
): Promise<(backup: Entry) => string[]> {
  const pins = await pinsInStore(catalog, key, log);
  const locks = await ngLocksIn(catalog.target);
  const isRestorable = restorableIn(catalog);
  const lastSound = history.findLast((backup) => !catalog.damage.has(backup) && isRestorable(backup));
  return (backup) => [
    ...(catalog.holds.has(backup) ? [HELD] : []),
    ...(pins.get(identityOf(backup.lineage)) ?? []).map((target) => `pinned for ${target}`),
    ...holdersOf(locks, backup.name).map(lockReason),
    ...(backup === lastSound && backup !== history.at(-1) ? ['all newer ones are damaged'] : []),
  ];
}

/** Deletes what the verdicts do not keep, with its flags, and has the catalog forget it. Returns the names. */
export async function deleteBackups(
  pruner: Pruner,
  catalog: Catalog,
  verdicts: readonly Verdict<Entry>[],
  { fail, ...pruning }: Omit<Pruning, 'doomed'> & { fail(error: SnapferryError): void },
): Promise<Set<string>> {
  const { job, context } = pruner;
  const { target } = catalog;
  const gone = new Set<string>();
  const remove = async (backup: Entry): Promise<void> => {
    const dependent = catalog.dependentsOf(backup).find(({ name }) => !gone.has(name));
    if (dependent)
      throw new SnapferryError(
        'INCOMPLETE',
        `${quote(backup.name)} stays for now: ${quote(dependent.name)} builds on it`,
      );
    await target.remove(backup, job.convertToWritable);
    gone.add(backup.name);
  };
  const remedy = 'If btrfs-backup-ng no longer needs them, add --remove-locks to a run to this target.';
  reportLocked(pruner, { label: target.label, locks: await ngLocksIn(target), remedy, fail }, verdicts);
  const doomed = verdicts.flatMap(({ item, keep }) => (keep ? [] : item));
  const removeRecords = job.dryRun
    ? undefined
    : await prepareRecordRemoval(catalog, { ...pruning, doomed }, context.log);
  // In a chain the newest goes first, so that an interruption leaves no stream without its parent.
  const inOrder = target.isChained && !job.dryRun ? [...verdicts].reverse() : [...verdicts];
  const deleted = await carryOut(pruner, { label: target.label, remove, fail }, inOrder);
  catalog.forget(deleted);
  await removeRecords?.();
  if (gone.size > 0 && job.syncDeletions) await target.awaitDeletions(context.signal);
  return deleted;
}
