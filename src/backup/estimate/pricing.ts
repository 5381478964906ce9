import { mapLimited } from '../../base/async.js';
import { asError, hasErrno } from '../../base/errors.js';
import type { StreamRequest } from '../../hosts/host.js';
import type { StreamFormat } from '../../native/transfer.js';
import { identityOf } from '../../plan/identity.js';
import { type StreamCost, sumCosts } from '../../plan/space.js';
import type { Entry, Holdings } from '../../plan/transfers.js';
import type { SeriesSnapshot } from '../../series/layouts/layout.js';
import { isOwnFault } from '../copy/trouble.js';
import { type Mending, mendingFor, parentsFor } from '../parents.js';
import { backupNameOf, type PlannedTarget, type SeriesRun, warn } from '../series-run.js';

export interface Step extends Mending {
  snapshot: SeriesSnapshot;
  parent: SeriesSnapshot | undefined;
  /** What a run falls back on if the source refuses this parent. */
  instead?: Step | undefined;
}

export interface PricedStep extends Step {
  cost: StreamCost;
}

const ESTIMATES_AT_ONCE = 2;

export function requestFor(
  { snapshot, parent, healParent, damagedInParent }: Step,
  format: StreamFormat,
): StreamRequest {
  return { snapshot: snapshot.path, parent: parent?.path, format, healParent, damagedInParent };
}

/** Each stream is measured once, however many targets and checks ask for it. */
export function costOf(
  run: SeriesRun,
  step: Step,
  format: StreamFormat,
  signal = run.context.signal,
): Promise<StreamCost> {
  const request = requestFor(step, format);
  const key = JSON.stringify(request);
  const cost = run.estimates.get(key) ?? run.series.sender.estimate(request, signal);
  run.estimates.set(key, cost);
  cost.catch(() => run.estimates.delete(key));
  return cost;
}

/** The transfers to a target if all go well, and what it then holds. */
export function rehearse(
  run: SeriesRun,
  planned: PlannedTarget,
): { steps: Step[]; holdings: Holdings<SeriesSnapshot>; arrivals: Map<string, Entry> } {
  const holdings = planned.holdings.fork();
  const arrivals = new Map<string, Entry>();
  const corrected = planned.corrected && new Set(planned.corrected);
  const stepOn = (snapshot: SeriesSnapshot, [parent, ...others]: SeriesSnapshot[]): Step => ({
    snapshot,
    parent,
    ...mendingFor({ ...planned, corrected }, parent),
    instead: parent && stepOn(snapshot, others),
  });
  const steps = planned.missing.map((snapshot) => {
    const step = stepOn(snapshot, parentsFor(run, { ...planned, holdings }, snapshot, arrivals));
    const { parent } = step;
    const needs = planned.target.isChained && parent ? holdings.copiesOf(parent)[0]?.name : undefined;
    const name = backupNameOf(planned, snapshot);
    arrivals.set(name, holdings.add(snapshot, { name, needs }));
    corrected?.add(identityOf(snapshot.lineage));
    return step;
  });
  return { steps, holdings, arrivals };
}

export function priceSteps(run: SeriesRun, steps: readonly Step[], format: StreamFormat): Promise<PricedStep[]> {
  const price = (step: Step): Promise<PricedStep> =>
    costOf(run, step, format).then(
      (cost) => ({ ...step, cost }),
      async (thrown) => {
        if (step.instead && (asError(thrown).code === 'PARENT_MISSING' || hasErrno(thrown, 'ENOENT')))
          return price(step.instead);
        if (!(await isOwnFault(run, step.snapshot, thrown))) throw thrown;
        if (step.instead) return price(step.instead);
        if (run.job.dryRun)
          warn(run, `${step.snapshot.name} cannot be read, and is not counted: ${asError(thrown).message}`);
        return { ...step, cost: { ...sumCosts([]), exact: false } };
      },
    );
  return mapLimited(steps, ESTIMATES_AT_ONCE, price);
}

/** Null until a transfer to this disk has been timed. */
export function expectedSeconds(
  run: SeriesRun,
  { target, identity }: PlannedTarget,
  streamBytes: number,
): number | null {
  const speed = run.state.data.targets[target.label]?.disks[identity]?.bytesPerSecond;
  return speed ? Math.round((streamBytes / speed) * 1000) / 1000 : null;
}
