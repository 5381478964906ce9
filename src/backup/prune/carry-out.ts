import { failureOf, type SnapferryError, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../plan/job.js';
import type { Verdict } from '../../plan/retention.js';
import type { JobScope } from '../series-run.js';

/** A run, or a store that is pruned by itself. */
export interface Pruner extends Pick<JobScope, 'context' | 'report'> {
  job: Pick<Job, 'dryRun' | 'convertToWritable' | 'syncDeletions' | 'deleteGone'>;
}

interface Place<Item> {
  label: string;
  remove(item: Item): Promise<void>;
  fail(error: SnapferryError): void;
}

/** One that cannot be deleted does not stop the rest. Returns the names of those that went, or in a dry run would. */
export async function carryOut<Item extends { name: string }>(
  run: Pruner,
  place: Place<Item>,
  verdicts: Verdict<Item>[],
): Promise<Set<string>> {
  const deleted = new Set<string>();
  for (const { item, keep, reasons } of verdicts) {
    throwIfAborted(run.context.signal);
    const error = keep || run.job.dryRun ? undefined : await failureOf(() => place.remove(item));
    run.report.retention.push({
      location: place.label,
      name: item.name,
      action: keep ? 'keep' : 'delete',
      reasons,
      error,
    });
    if (error) place.fail(error.within(place.label));
    if (keep || error) continue;
    deleted.add(item.name);
    if (!run.job.dryRun) run.context.log.info(`Deleted ${item.name} in ${place.label}: ${reasons.join(', ')}`);
  }
  return deleted;
}
