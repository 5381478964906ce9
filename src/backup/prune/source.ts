import type { SnapferryError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { identityOf } from '../../plan/identity.js';
import { locationText } from '../../plan/location.js';
import { decideEnded, decideRetention, HELD, keepsAll, type Verdict } from '../../plan/retention.js';
import type { Catalog } from '../../series/catalog.js';
import type { SeriesSnapshot } from '../../series/layouts/layout.js';
import { outerNameOf } from '../../series/nested/names.js';
import { holdersOf, lockReason } from '../../series/older-tools/lock-table.js';
import { holdersFor } from '../../series/outstanding.js';
import { dropRestoreBase } from '../../series/restore-base.js';
import type { DiskState } from '../../series/state.js';
import type { Shelf } from '../../targets/target.js';
import { fail, type SeriesRun, warn } from '../series-run.js';
import { restoreBasesOf } from '../source-past.js';
import { carryOut } from './carry-out.js';
import { holdBack } from './former-policy.js';
import { reportLocked } from './locked.js';

const LOCK_REMEDY =
  'Send them with --locked-destinations, or add --remove-locks to a run with that target. For a restore, add it to a run with no target.';

/** Whether each target has been reached at some time, and each of its disks has a pin that `isWanted` picks. */
function allDisksPin({ configs: used, job, state }: SeriesRun, isWanted: (identity: string) => boolean): boolean {
  const configs = [...used, ...job.passedOver.targets];
  const pinsWanted = (disks: DiskState[]): boolean =>
    disks.length > 0 && disks.every(({ pin }) => pin && isWanted(pin.uuid));
  return (
    configs.length > 0 &&
    configs.every(({ location }) => pinsWanted(Object.values(state.data.targets[locationText(location)]?.disks ?? {})))
  );
}

/** Targets that --target leaves out, and that no run has reached. Their parent may be any snapshot that another tool took. */
const unseenTargets = ({ job, state }: SeriesRun): string[] =>
  job.passedOver.targets
    .map(({ location }) => locationText(location))
    .filter((label) => Object.keys(state.data.targets[label]?.disks ?? {}).length === 0);

function judge(run: SeriesRun, folder: Catalog<Shelf>): Verdict<SeriesSnapshot>[] {
  const { series, job, state, snapshots } = run;
  const last = snapshots.at(-1);
  // A series that has ended needs no next parent.
  const isDelivered = series.isGone && last && allDisksPin(run, (identity) => identity === identityOf(last.lineage));
  const pins = isDelivered || (series.isGone && job.deleteGone) ? undefined : state.pins();
  const lockers = (name: string): Set<string> => {
    // The file lacks these if the disk is full.
    const fresh = run.failedTransfers.filter((each) => each.isLocked && [each.snapshot, each.parent].includes(name));
    return new Set([...holdersOf(run.outstanding, name), ...fresh.map(({ target }) => target)]);
  };
  const unseen = unseenTargets(run);
  const protections = ({ name, lineage }: SeriesSnapshot): string[] => [
    ...(folder.holds.has({ name, lineage }) ? [HELD] : []),
    ...(pins?.get(identityOf(lineage)) ?? []).map((target) => `pinned for ${target}`),
    ...[...lockers(name)].map(lockReason),
    ...(folder.recordOf(identityOf(lineage))?.sequence ? [] : unseen).map(
      (target) => `may be the next parent for ${target}`,
    ),
    ...(state.isTakenOfSource(lineage) ? [] : ['not taken of this source']),
  ];
  if (!series.isGone) return decideRetention(snapshots, job.retention, Date.now(), protections);
  const partOf = ({ name }: SeriesSnapshot): string | undefined =>
    folder.named(outerNameOf(series.nestedIn, name))?.name;
  return decideEnded(
    snapshots,
    job.retention,
    Date.now(),
    { partOf, keepLast: !isDelivered && !job.deleteGone },
    protections,
  );
}

async function expireSnapshots(run: SeriesRun, folder: Catalog<Shelf>): Promise<void> {
  const { series, job } = run;
  const { host } = series;
  if (!(await host.info()).mayDelete)
    return warn(run, `${quote(series.label)} does not let this client delete, so it is not pruned from here`);
  const remove = ({ path }: SeriesSnapshot): Promise<void> => host.deleteSubvolume(path, job.convertToWritable);
  const verdicts = judge(run, folder);
  holdBack(run, verdicts, job.formerRetention, { label: folder.target.label, noun: 'snapshot', policy: job.retention });
  const place = { label: folder.target.label, fail: (error: SnapferryError) => fail(run, null, error) };
  const isAwaited = holdersFor(run.configs.map(({ location }) => locationText(location)));
  reportLocked(run, { ...place, locks: run.outstanding, isAwaited, remedy: LOCK_REMEDY }, verdicts);
  const deleted = await carryOut(run, { ...place, remove }, verdicts);
  folder.forget(deleted);
  if (deleted.size > 0 && job.syncDeletions && !job.dryRun)
    await host.awaitDeletions(series.folder, run.context.signal);
}

export async function pruneSource(run: SeriesRun): Promise<void> {
  const { series, job, folder } = run;
  if (!folder || series.store) return;
  if (!keepsAll(job.retention) || job.dryRun) await expireSnapshots(run, folder);
  const { key } = series.layout;
  // In a folder that is also a target, a record comes before its backup.
  if (job.dryRun || folder.claims.sound.has(key) || !(await series.host.info()).mayDelete) return;
  await folder.tidyAway(
    folder.strayRecordsOf(key).map(({ file }) => file),
    run.context.log,
  );
  if (series.isGone && folder.entriesOf(key).length === 0) await run.state.remove();
}

/** Deletes the copy that a restore made the source from, once every disk has something newer. */
export async function pruneRestoreBase(run: SeriesRun): Promise<void> {
  const { series, snapshots } = run;
  const madeFrom = series.live?.subvolume?.parentUuid;
  const base = madeFrom && (await restoreBasesOf(run)).get(madeFrom);
  if (!base) return;
  const own = new Set(snapshots.filter(({ lineage }) => !lineage.receivedUuid).map(({ lineage }) => lineage.uuid));
  if (allDisksPin(run, (identity) => own.has(identity))) await dropRestoreBase(series.host, base);
}
