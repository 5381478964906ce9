import { join } from 'node:path';
import { SnapferryError } from '../base/errors.js';
import { quote } from '../base/text.js';
import { PRIVATE_FOLDER } from '../hosts/host.js';
import { identityOf } from '../plan/identity.js';
import { type Backup, Holdings, planTarget } from '../plan/transfers.js';
import type { SeriesSnapshot } from '../series/layouts/layout.js';
import { fail, type OpenTarget, type PlannedTarget, type SeriesRun, tryStep, warn } from './series-run.js';
import { temporarySnapshot } from './snapshot/temporary.js';

const PARENTS_TO_TRY = 3;

/** The parents to try for a snapshot, best first. After them comes a full send. */
export function parentsFor(
  run: SeriesRun,
  { holdings, target }: PlannedTarget,
  snapshot: SeriesSnapshot,
): SeriesSnapshot[] {
  if (!run.job.transfer.incremental) return [];
  const parents = holdings.parentsFor(snapshot, PARENTS_TO_TRY);
  const [nearest] = parents.flatMap((parent) => holdings.copiesOf(parent));
  // If a full stream is due, an earlier link of the same chain is no way round it.
  return nearest && target.mayBuildOn(nearest, holdings.backups, snapshot)
    ? parents.slice(0, target.isChained ? 1 : undefined)
    : [];
}

/** Whether a stream must first put right what an uncorrected one may have left wrong in the parent's backup. */
export function needsHealing(
  { corrected }: Pick<PlannedTarget, 'corrected'>,
  parent: SeriesSnapshot | undefined,
): boolean {
  return parent !== undefined && corrected !== undefined && !corrected.has(identityOf(parent.lineage));
}

/** Older tools receive in place, and list the snapshot as outstanding until it is whole. */
async function removeHalfReceived(run: SeriesRun, open: OpenTarget): Promise<void> {
  const { target } = open;
  const isHalfReceived = ({ name, time, lineage }: Backup): boolean =>
    time !== undefined &&
    !lineage.readOnly &&
    !lineage.receivedUuid &&
    run.outstanding[name]?.locks?.includes(target.label) === true;
  for (const backup of open.backups.filter(isHalfReceived)) {
    if (!run.snapshots.some(({ name }) => name === backup.name)) continue;
    run.context.log.info(`Replacing the half-received ${backup.name} in ${target.label}`);
    const removed = run.job.dryRun || (await tryStep(run, target.label, () => target.remove(backup, false)));
    if (removed) open.backups = open.backups.filter((each) => each !== backup);
  }
}

function reportBlocked(run: SeriesRun, { target, identity }: OpenTarget, snapshot: SeriesSnapshot, by: Backup): void {
  const where = `${quote(by.name)} in ${quote(target.label)}`;
  const pinned = run.state.data.targets[target.label]?.disks[identity]?.pin?.uuid;
  const wasDelivered =
    by.lineage.receivedUuid === identityOf(snapshot.lineage) ||
    run.snapshots.indexOf(snapshot) <= run.snapshots.findIndex(({ lineage }) => identityOf(lineage) === pinned);
  // With a newer snapshot to send, the target still ends up with a good backup.
  if (wasDelivered && snapshot !== run.snapshots.at(-1)) {
    warn(
      run,
      `${where} no longer equals its snapshot: one of them was made writable or changed. It is left alone, and is not used as a parent.`,
    );
    return;
  }
  const error = new SnapferryError(
    'NAME_TAKEN',
    `name conflict: ${where} is not a copy of the snapshot with that name`,
    {
      hint: 'Nothing was deleted. Rename it or remove it, and run again.',
    },
  );
  fail(run, target.label, error);
  const figures = { stream_bytes: 0, resumed_bytes: 0, wire_bytes: 0, seconds: 0 };
  run.report.transfers.push({
    source: run.series.label,
    snapshot: snapshot.name,
    parent: null,
    target: target.label,
    status: 'failed',
    ...figures,
    error,
  });
}

async function makeCopy(run: SeriesRun, snapshot: SeriesSnapshot, copyAs: string): Promise<void> {
  const { host, folder } = run.series;
  const path = join(folder, PRIVATE_FOLDER, copyAs);
  const copy = run.job.dryRun
    ? await temporarySnapshot(run, snapshot.path)
    : { path, lineage: await host.snapshot(snapshot.path, path) };
  Object.assign(snapshot, copy, { copyAs: undefined });
}

/** Works out what each open target lacks. Dry runs and estimates use this too, so they price what a run would send. */
export async function planTargets(run: SeriesRun): Promise<PlannedTarget[]> {
  const { layout } = run.series;
  const sends = run.job.steps.transfer;
  layout.reconcile?.(
    run.snapshots,
    run.targets.flatMap(({ backups }) => backups),
  );
  const sendable = sends ? run.snapshots.filter((snapshot) => snapshot.sendable) : [];
  const { corrects } = await run.series.host.info();
  const planned: PlannedTarget[] = [];
  for (const open of run.targets) {
    if (sends) await removeHalfReceived(run, open);
    const holdings = new Holdings(run.snapshots, open.backups);
    const { missing, unwanted, blocked } = planTarget(holdings, sendable, open.config.retention, Date.now());
    for (const { name } of unwanted)
      run.context.log.debug(`Not sending ${name}: the policy of ${open.target.label} would delete it`);
    for (const { snapshot, by } of blocked) {
      if (!((layout.namesAreUnique || by.isForeign) && by.lineage.readOnly)) reportBlocked(run, open, snapshot, by);
    }
    for (const snapshot of missing) if (snapshot.copyAs) await makeCopy(run, snapshot, snapshot.copyAs);
    const known = run.state.data.targets[open.target.label]?.disks[open.identity]?.corrected;
    planned.push({ ...open, holdings, missing, corrected: corrects ? new Set(known ? [known] : []) : undefined });
  }
  return planned;
}
