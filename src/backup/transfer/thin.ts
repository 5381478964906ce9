import { type StreamCost, sumCosts } from '../../plan/space.js';
import type { SeriesSnapshot } from '../../series/layouts/layout.js';

/** What one series still has to send, oldest first, and the price of any part of that. */
export interface Backlog {
  missing: readonly SeriesSnapshot[];
  price(snapshots: SeriesSnapshot[]): Promise<StreamCost>;
}

/**
 * For backlogs that do not fit together: the part of each that does. That is its newest snapshot, and as many of the
 * others as there is room for, newer ones first. Undefined if not even the newest ones fit.
 */
export async function chooseWhatFits(
  backlogs: readonly Backlog[],
  fits: (cost: StreamCost) => boolean,
): Promise<SeriesSnapshot[][] | undefined> {
  const chosen = backlogs.map(({ missing }) => missing.slice(-1));
  const costs: StreamCost[] = [];
  for (const [index, { price }] of backlogs.entries()) costs.push(await price(chosen[index] ?? []));
  if (!fits(sumCosts(costs))) return undefined;
  for (const [index, { missing, price }] of backlogs.entries()) {
    for (const snapshot of missing.slice(0, -1).reverse()) {
      const more = [snapshot, ...(chosen[index] ?? [])];
      const cost = await price(more);
      if (!fits(sumCosts(costs.map((each, at) => (at === index ? cost : each))))) continue;
      chosen[index] = more;
      costs[index] = cost;
    }
  }
  return chosen;
}
