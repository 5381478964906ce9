import { SnapferryError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { identityOf } from '../../plan/identity.js';
import { decideEnded, decideRetention, keepsAll, type Verdict } from '../../plan/retention.js';
import type { Entry } from '../../plan/transfers.js';
import type { Catalog } from '../../series/catalog.js';
import { claimFile } from '../../series/claims.js';
import { outerNameOf } from '../../series/nested/names.js';
import { prepareRecordRemoval } from '../../series/side-records.js';
import type { Step } from '../estimate/pricing.js';
import { type PlannedTarget, type SeriesRun, warn } from '../series-run.js';
import { carryOut } from './carry-out.js';

/** An incremental archive is worth nothing without every stream that it builds on, whichever series it is of. */
function keepChains(verdicts: Verdict<Entry>[], catalog: Catalog): void {
  const verdictOf = new Map(verdicts.map((verdict) => [verdict.item.name, verdict]));
  const dependents = verdicts.flatMap(({ item }) => catalog.dependentsOf(item));
  const waiting = [...verdicts.map(({ item }) => item), ...dependents].filter(
    ({ name }) => verdictOf.get(name)?.keep !== false,
  );
  for (const { name, needs } of waiting) {
    const needed = verdictOf.get(needs ?? '');
    if (!needed || needed.keep) continue;
    Object.assign(needed, { keep: true, reasons: [`${name} builds on it`] });
    waiting.push(needed.item);
  }
}

function judge({ series, job }: SeriesRun, planned: PlannedTarget, upcoming: readonly Step[]): Verdict<Entry>[] {
  const { holdings, config, catalog } = planned;
  const parents = [series.isGone ? undefined : holdings.newest(), ...upcoming.map(({ parent }) => parent)];
  const needed = new Set(
    parents.flatMap((parent) => (parent ? holdings.copiesOf(parent).map(({ name }) => name) : [])),
  );
  const history = holdings.history().flatMap(({ backup }) => backup ?? []);
  const lastSound = history.findLast((backup) => !catalog.damage.has(backup));
  const protections = (backup: Entry): string[] => [
    ...(needed.has(backup.name) ? ['the next parent'] : []),
    ...(backup === lastSound && backup !== history.at(-1) ? ['all newer ones are damaged'] : []),
  ];
  const partOf = ({ name }: Entry): string | undefined => catalog.named(outerNameOf(series, name))?.name;
  const verdicts = series.isGone
    ? decideEnded(history, config.retention, Date.now(), { partOf, keepLast: !job.deleteGone }, protections)
    : decideRetention(history, config.retention, Date.now(), protections);
  keepChains(verdicts, catalog);
  return verdicts;
}

/** Before a transfer, `upcoming` keeps its parents. Backups that have not arrived yet never make others expire. */
export async function expireBackups(run: SeriesRun, planned: PlannedTarget, upcoming?: readonly Step[]): Promise<void> {
  const { target, holdings, config, catalog } = planned;
  const { job, context } = run;
  if ((keepsAll(config.retention) && !job.dryRun) || config.location.kind === 'shell') return;
  if (!(await target.mayDelete())) {
    return upcoming || run.outermost
      ? undefined
      : warn(run, `${quote(target.label)} does not let this client delete, so it is not pruned from here`);
  }
  const verdicts = judge(run, planned, upcoming ?? []);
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
  const expired = verdicts.filter(({ keep }) => !keep);
  const pruning = {
    series: run.series,
    snapshots: run.snapshots,
    doubtful: new Set(run.failedTransfers.flatMap((each) => (each.target === target.label ? each.snapshot : []))),
    doomed: expired.map(({ item }) => item),
  };
  const removeRecords = job.dryRun ? undefined : await prepareRecordRemoval(catalog, pruning, context.log);
  const shown = upcoming ? expired : verdicts;
  // In a chain the newest goes first, so that an interruption leaves no stream without its parent.
  const deleted = await carryOut(
    run,
    { label: target.label, target: target.label, remove },
    target.isChained && !job.dryRun ? shown.reverse() : shown,
  );
  holdings.forget(deleted);
  catalog.forget(deleted);
  await removeRecords?.();
  if (gone.size > 0 && job.syncDeletions) await target.awaitDeletions(context.signal);
}

/** Applies the target's policy, and clears away the records of what is no longer there. */
export async function pruneTarget(run: SeriesRun, planned: PlannedTarget): Promise<void> {
  const { target, catalog, holdings, missing } = planned;
  const { key } = run.series.layout;
  await expireBackups(run, planned);
  if (run.job.dryRun || !(await target.mayDelete())) return;
  // A transfer that seemed to fail with the link may have arrived.
  const awaited = new Set(missing.filter((each) => !holdings.has(each)).map(({ lineage }) => identityOf(lineage)));
  const stale = catalog.strayRecordsOf(key).filter(({ identity }) => !awaited.has(identity));
  const hasEnded =
    run.series.isGone && catalog.entriesOf(key).length === 0 && stale.length === catalog.recordsOf(key).length;
  const files = [...stale.map(({ file }) => file), ...(hasEnded ? [claimFile(key)] : [])];
  await catalog.tidyAway(files, run.context.log);
  await catalog.damage.keepOnly(catalog.entriesOf(key), key, run.context.log);
}
