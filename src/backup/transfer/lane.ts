import { failureOf } from '../../base/errors.js';
import { type Checkpoint, checkpointTag } from '../../hosts/checkpoint.js';
import { identityOf } from '../../plan/identity.js';
import type { SeriesSnapshot } from '../../series/layouts/layout.js';
import type { TransferReport } from '../run-report.js';
import type { PlannedTarget, SeriesRun } from '../series-run.js';

/** One target's way through its missing snapshots. */
export interface Lane {
  planned: PlannedTarget;
  missing: Set<SeriesSnapshot>;
  checkpoints: Checkpoint[];
  /** How many transfers have filled the target up. */
  overflows: number;
  stopped: boolean;
}

/** One snapshot on its way to one target. */
export interface Errand {
  lane: Lane;
  snapshot: SeriesSnapshot;
  /** The one in use comes first; with none left, the send is full. */
  parents: SeriesSnapshot[];
  retries: number;
  startedOver?: boolean;
  report: TransferReport;
}

export function checkpointFor({ lane, snapshot, parents: [parent] }: Errand): Checkpoint | undefined {
  const fits = ({ uuid, parentUuid }: Checkpoint): boolean =>
    uuid === identityOf(snapshot.lineage) && parentUuid === (parent && identityOf(parent.lineage));
  return lane.checkpoints.filter(fits).sort((one, other) => other.offset - one.offset)[0];
}

/** Reads the series' checkpoints at a target, and removes those that `isStale` picks. */
export async function refreshCheckpoints(
  run: SeriesRun,
  lane: Lane,
  isStale: (checkpoint: Checkpoint) => boolean,
): Promise<void> {
  const { target } = lane.planned;
  lane.checkpoints = [];
  // A checkpoint only saves time, so one that cannot be read or removed is no failure.
  const failure = await failureOf(async () => {
    for (const checkpoint of (await target.checkpoints()).filter(
      ({ series }) => series === checkpointTag(run.series.layout.key),
    )) {
      if (isStale(checkpoint)) await target.removeCheckpoint(checkpoint);
      else lane.checkpoints.push(checkpoint);
    }
  });
  if (failure) run.context.log.debug(`cannot look after the checkpoints in ${target.label}: ${failure.message}`);
}

export async function openLane(run: SeriesRun, planned: PlannedTarget): Promise<Lane> {
  const missing = new Set([...planned.missing, ...planned.tooBig.keys()]);
  const lane = { planned, missing, checkpoints: [], overflows: 0, stopped: false };
  const awaited = new Set(planned.missing.map(({ lineage }) => identityOf(lineage)));
  if (planned.catalog.checkpointTags.has(checkpointTag(run.series.layout.key)))
    await refreshCheckpoints(run, lane, ({ uuid }) => !awaited.has(uuid));
  return lane;
}
