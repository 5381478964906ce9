import { identityOf } from '../plan/identity.js';
import { updateOutstanding } from '../series/outstanding.js';
import type { DiskState } from '../series/state.js';
import type { OpenTarget, PlannedTarget, SeriesRun } from './series-run.js';

/** Enrols the disk that a target is on, and notes how far its series has come. */
export function noteDisk({ state, series }: SeriesRun, { target, identity, catalog }: OpenTarget): DiskState {
  const { key } = series.layout;
  const disk = state.disk(target.label, identity);
  disk.store = catalog.claims.sound.get(key)?.id;
  disk.sequence = disk.store === undefined ? undefined : catalog.highestSequence(key);
  return disk;
}

/** Moves each reached disk's pin to the newest snapshot it holds. The pins of disks that are away stay. */
export function updateState(run: SeriesRun, targets: readonly PlannedTarget[]): void {
  const { state, failures, job } = run;
  const time = new Date().toISOString();
  for (const planned of targets) {
    const { target, identity, holdings, corrected } = planned;
    const disk = noteDisk(run, planned);
    const newest = holdings.newest();
    disk.pin = newest && {
      name: newest.name,
      uuid: identityOf(newest.lineage),
      time: new Date(newest.time).toISOString(),
    };
    disk.corrected = disk.pin && corrected?.has(disk.pin.uuid) ? disk.pin.uuid : undefined;
    for (const alias of state.aliasesOf(target.label, identity))
      Object.assign(state.disk(alias, identity), { pin: disk.pin, corrected: disk.corrected, sequence: disk.sequence });
    if (!job.steps.transfer || failures.has(target.label)) continue;
    disk.lastSuccess = time;
    state.target(target.label).lastError = undefined;
  }
  if (job.steps.snapshot) state.data.lastError = undefined;
  for (const [label, { message }] of failures)
    (label === null ? state.data : state.target(label)).lastError = { time, message };
}

/** A checkpoint is of use only while the very same snapshot exists. */
function unfinishedIdentities({ snapshots, failedTransfers }: SeriesRun): string[] {
  const names = new Set(failedTransfers.flatMap(({ snapshot, isLocked }) => (isLocked ? snapshot : [])));
  return snapshots.filter(({ name }) => names.has(name)).map(({ lineage }) => identityOf(lineage));
}

export async function saveState(run: SeriesRun, targets: readonly PlannedTarget[]): Promise<void> {
  const { series, job, state } = run;
  // Without snapshots, a series that has ended has nothing to remember.
  if (series.isGone && run.snapshots.length === 0) return;
  await state.save();
  if (series.home.host !== series.host) return;
  await series.layout.keepPins?.(run.snapshots, new Set([...state.pins().keys(), ...unfinishedIdentities(run)]));
  if (!series.layout.own) return;
  const wasTried = ({ target: { label } }: PlannedTarget): boolean =>
    job.steps.transfer && (!run.failures.has(label) || run.failedTransfers.some(({ target }) => target === label));
  const settled = targets
    .filter(wasTried)
    .flatMap(({ target, identity }) => [target.label, ...state.aliasesOf(target.label, identity)]);
  const locked = run.failedTransfers.filter(({ isLocked }) => isLocked);
  run.outstanding = await updateOutstanding(run, run.outstanding, settled, locked, {
    signal: AbortSignal.timeout(10_000),
  });
}
