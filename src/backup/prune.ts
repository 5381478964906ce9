import { failureOf, SnapferryError, throwIfAborted } from '../base/errors.js';
import { quote } from '../base/text.js';
import { identityOf } from '../plan/identity.js';
import { decideRetention, keepsAll, type Verdict } from '../plan/retention.js';
import type { Backup } from '../plan/transfers.js';
import type { SeriesSnapshot } from '../series/layouts/layout.js';
import { targetsOf } from '../series/outstanding.js';
import { prepareRecordRemoval } from '../series/side-records.js';
import type { Step } from './estimate/pricing.js';
import { fail, type PlannedTarget, type SeriesRun, warn } from './series-run.js';

interface Place<Item> {
  label: string;
  /** Null for the source. */
  target: string | null;
  remove(item: Item): Promise<void>;
}

/** One that cannot be deleted does not stop the rest. Returns how many went. */
async function carryOut<Item extends { name: string }>(
  run: SeriesRun,
  place: Place<Item>,
  verdicts: Verdict<Item>[],
): Promise<number> {
  let deleted = 0;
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
    if (error) fail(run, place.target, error.within(place.label));
    if (keep || error || run.job.dryRun) continue;
    deleted++;
    run.context.log.info(`Deleted ${item.name} in ${place.label}: ${reasons.join(', ')}`);
  }
  return deleted;
}

/** An incremental archive is worth nothing without every stream that it builds on. */
function keepChains(verdicts: Verdict<Backup & { time: number }>[], all: readonly Backup[]): void {
  const verdictOf = new Map(verdicts.map((verdict) => [verdict.item.name, verdict]));
  const waiting = all.filter(({ name }) => verdictOf.get(name)?.keep !== false);
  for (const { name, needs } of waiting) {
    const needed = verdictOf.get(needs ?? '');
    if (!needed || needed.keep) continue;
    Object.assign(needed, { keep: true, reasons: [`${name} builds on it`] });
    waiting.push(needed.item);
  }
}

/** Before a transfer, `upcoming` keeps its parents. Backups that have not arrived yet never make others expire. */
export async function pruneTarget(run: SeriesRun, planned: PlannedTarget, upcoming?: readonly Step[]): Promise<void> {
  const { target, holdings, config } = planned;
  if ((keepsAll(config.retention) && !run.job.dryRun) || config.location.kind === 'shell') return;
  if (!(await target.mayDelete())) {
    return upcoming
      ? undefined
      : warn(run, `${quote(target.label)} does not let this client delete, so it is not pruned from here`);
  }
  const parents = [holdings.newest(), ...(upcoming ?? []).map(({ parent }) => parent)];
  const needed = new Set(
    parents.flatMap((parent) => (parent ? holdings.copiesOf(parent).map(({ name }) => name) : [])),
  );
  const history = holdings.history().flatMap(({ backup, time }) => (backup ? { ...backup, time } : []));
  const verdicts = decideRetention(history, config.retention, Date.now(), ({ name }) =>
    needed.has(name) ? ['the next parent'] : [],
  );
  keepChains(verdicts, holdings.backups);

  const gone = new Set<string>();
  const remove = async (backup: Backup): Promise<void> => {
    const dependent =
      target.isChained && holdings.backups.find(({ name, needs }) => needs === backup.name && !gone.has(name));
    if (dependent)
      throw new SnapferryError(
        'INCOMPLETE',
        `${quote(backup.name)} stays for now: ${quote(dependent.name)} builds on it`,
      );
    await target.remove(backup, run.job.convertToWritable);
    gone.add(backup.name);
  };
  const expired = verdicts.filter(({ keep }) => !keep);
  const pruning = {
    series: run.series,
    snapshots: run.snapshots,
    doubtful: new Set(run.failedTransfers.flatMap((each) => (each.target === target.label ? each.snapshot : []))),
    doomed: expired.map(({ item }) => item),
  };
  const removeRecords = run.job.dryRun ? undefined : await prepareRecordRemoval(target, pruning, run.context.log);
  const shown = upcoming ? expired : verdicts;
  // In a chain the newest goes first, so that an interruption leaves no stream without its parent.
  const deleted = await carryOut(
    run,
    { label: target.label, target: target.label, remove },
    target.isChained && !run.job.dryRun ? shown.reverse() : shown,
  );
  holdings.forget(gone);
  await removeRecords?.(holdings.backups);
  if (deleted > 0 && run.job.syncDeletions) await target.awaitDeletions(run.context.signal);
}

export async function pruneSource(run: SeriesRun): Promise<void> {
  const { series, job, state } = run;
  const { host, layout, folder } = series;
  const pins = state.pins();
  if (!layout.own || (keepsAll(job.retention) && !job.dryRun)) return;
  const protections = ({ name, lineage }: SeriesSnapshot): string[] => [
    ...(pins.get(identityOf(lineage)) ?? []).map((target) => `pinned for ${target}`),
    ...targetsOf(run.outstanding, name).map((target) => `locked by an outstanding transfer to ${target}`),
    ...(state.data.origins.includes(lineage.parentUuid ?? '') ? [] : ['not taken of this source']),
  ];
  const verdicts = decideRetention(
    run.snapshots.filter(({ sendable }) => sendable),
    job.retention,
    Date.now(),
    protections,
  );
  if (!(await host.info()).mayDelete)
    return warn(run, `${quote(series.label)} does not let this client delete, so it is not pruned from here`);
  const remove = ({ path }: SeriesSnapshot): Promise<void> => host.deleteSubvolume(path, job.convertToWritable);
  const deleted = await carryOut(run, { label: host.urlPrefix + folder, target: null, remove }, verdicts);
  if (deleted > 0 && job.syncDeletions) await host.awaitDeletions(folder, run.context.signal);
}
