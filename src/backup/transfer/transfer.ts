import { listSome, quote } from '../../base/text.js';
import { isIntact } from '../../plan/identity.js';
import { accountForStore } from '../copy/trouble.js';
import { rehearseTransfers } from '../estimate/dry-run.js';
import { claimSeries } from '../open/targets.js';
import { warnOfWeakVerification } from '../open/verify-limits.js';
import { confirmRelatives, earlierSeries } from '../parents.js';
import { type PlannedTarget, type SeriesRun, tryStep, warn } from '../series-run.js';
import { deliver } from './deliver.js';
import { checkRoom } from './room.js';

/** Names what the snapshot folder holds in vain. Returns whether the series' newest state can be sent. */
function accountForUnusable(run: SeriesRun): boolean {
  const { series, folder, snapshots, context } = run;
  const { key, own } = series.layout;
  const entries = folder?.entriesOf(key) ?? [];
  const unusable = entries.filter(({ lineage }) => !isIntact(lineage));
  const newest = snapshots.findLast(({ sendable }) => sendable);
  const isNewestUnusable = unusable.length > 0 && unusable.at(-1) === entries.at(-1) && !newest?.record;
  if (unusable.length > 0) {
    const message = `these snapshots are writable or were changed, so they are not sent: ${listSome(unusable.map(({ name }) => quote(name)))}`;
    if (isNewestUnusable) warn(run, `in ${quote(series.folder)}, ${message}`);
    else context.log.info(`In ${series.folder}, ${message}`);
  } else if (!newest && !series.nestedIn) {
    const others = folder?.series.map(({ prefix }) => quote(prefix)) ?? [];
    if (others.length === 0) context.log.info(`${series.label} has no snapshot to send`);
    else
      warn(
        run,
        `nothing is sent: ${quote(series.folder)} has no snapshot with the prefix ${quote(own?.prefix ?? '')}. It has ${listSome(others)}. Choose one with --snapshot-prefix.`,
      );
  }
  return newest !== undefined && !isNewestUnusable;
}

/** The default prefix follows the source's path, so a rename begins a new series. */
function noteRename(run: SeriesRun, planned: PlannedTarget): void {
  const { series, context } = run;
  if (planned.catalog.entriesOf(series.layout.key).length > 0) return;
  for (const { prefix, claim } of earlierSeries(run, planned)) {
    if (claim?.prefix === undefined || claim.owner.source === series.owner.source) continue;
    context.log.info(
      `${planned.target.label} has the series ${quote(prefix)} from when this source was ${claim.owner.source}. Runs under another prefix do not prune it; --snapshot-prefix goes on with it.`,
    );
  }
}

/** Sends a series to its targets, or in a dry run says what that would cost. */
export async function transfer(run: SeriesRun, targets: readonly PlannedTarget[]): Promise<void> {
  const { job, failures } = run;
  if (targets.length === 0) return;
  const isCurrent =
    (await (run.series.store ? accountForStore(run, targets) : accountForUnusable(run))) && !run.series.isGone;
  if (!job.dryRun) for (const planned of targets) confirmRelatives(planned);
  await checkRoom(targets.map((planned) => ({ run, planned })));
  const ready: PlannedTarget[] = [];
  for (const planned of targets.filter(({ room }) => room !== 'lacking')) {
    const { label } = planned.target;
    const sends = planned.missing.length > 0;
    if (sends && !run.series.store) noteRename(run, planned);
    if (sends) warnOfWeakVerification(run, planned);
    else if (isCurrent && !failures.has(label) && !failures.has(null)) run.context.log.info(`${label} is up to date`);
    if (job.dryRun) await tryStep(run, label, () => rehearseTransfers(run, planned));
    else if (!sends || (await tryStep(run, label, () => claimSeries(run, planned)))) ready.push(planned);
  }
  await deliver(run, ready);
}
