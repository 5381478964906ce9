import { basename } from 'node:path';
import { UNFINISHED_PREFIX } from '../../native/subvolumes.js';
import { targetBytes } from '../../plan/space.js';
import { explainFull } from '../parents.js';
import type { Method } from '../run-report.js';
import type { PlannedTarget, SeriesRun } from '../series-run.js';
import { expectedSeconds, type PricedStep, priceSteps, rehearse } from './pricing.js';

export function methodOf({ snapshot, cost }: PricedStep): Method {
  if (!cost.exact) return 'approximate';
  // The real snapshot will be taken later, and so can differ.
  return basename(snapshot.path).startsWith(UNFINISHED_PREFIX) ? 'temporary-snapshot' : 'exact';
}

/** Reports a target's transfers with their prices, and leaves its holdings as if they had happened. */
export async function rehearseTransfers(run: SeriesRun, planned: PlannedTarget): Promise<void> {
  const { target } = planned;
  const { steps, holdings, arrivals } = rehearse(run, planned);
  const priced = await priceSteps(run, steps, planned.format);
  const space = steps.length > 0 && !target.isChained ? await target.space() : undefined;
  for (const [index, step] of priced.entries()) {
    const { snapshot, parent, cost } = step;
    run.report.transfers.push({
      source: run.series.label,
      snapshot: snapshot.name,
      parent: parent?.name ?? null,
      target: target.label,
      status: 'planned',
      full_because: parent ? undefined : explainFull(run, planned, snapshot, steps[index]?.parent !== undefined),
      stream_bytes: cost.streamBytes,
      resumed_bytes: 0,
      wire_bytes: 0,
      seconds: 0,
      method: methodOf(step),
      target_bytes: space ? targetBytes(cost, space).total : null,
      expected_seconds: expectedSeconds(run, planned, cost.streamBytes),
    });
  }
  planned.holdings = holdings;
  for (const entry of arrivals.values()) planned.catalog.add(entry);
}
