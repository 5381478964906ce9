import { mapLimited } from '../../base/async.js';
import { isInterruption } from '../../base/errors.js';
import type { Arrival } from '../../hosts/carry.js';
import type { SeriesSnapshot } from '../../series/layouts/layout.js';
import { encryptedSourceOf } from '../copy/belongings.js';
import { brokenChainOf, inSendingOrder } from '../copy/chains.js';
import { explainFull, mendingFor, parentsFor } from '../parents.js';
import type { TransferReport } from '../run-report.js';
import type { PlannedTarget, SeriesRun } from '../series-run.js';
import { type Attempt, makeAttempt } from './attempt.js';
import { checkpointFor, type Errand, type Lane, openLane } from './lane.js';
import { LookAhead } from './look-ahead.js';
import { abandon, settle } from './outcome.js';

// After so many transfers have filled a target up, only the newest snapshot is tried.
const MOST_OVERFLOWS = 3;

function newErrand(run: SeriesRun, lane: Lane, snapshot: SeriesSnapshot): Errand {
  const parents = parentsFor(run, lane.planned, snapshot);
  const report: TransferReport = {
    source: run.series.label,
    snapshot: snapshot.name,
    parent: parents[0]?.name ?? null,
    target: lane.planned.target.label,
    status: 'skipped',
    stream_bytes: 0,
    resumed_bytes: 0,
    wire_bytes: 0,
    seconds: 0,
    attempts: 0,
  };
  run.report.transfers.push(report);
  const errand = { lane, snapshot, parents, retries: 0, report };
  const obstacle =
    lane.planned.tooBig.get(snapshot) ?? (lane.stopped ? undefined : brokenChainOf(lane.planned, snapshot));
  if (obstacle) abandon(run, errand, obstacle);
  return errand;
}

/** Sends one stream to a group. Returns the errands that need another attempt. */
async function attemptGroup(
  run: SeriesRun,
  ahead: LookAhead,
  [first, ...rest]: [Errand, ...Errand[]],
): Promise<Errand[]> {
  const attempt: Attempt = {
    snapshot: first.snapshot,
    parent: first.parents[0],
    ...mendingFor(first.lane.planned, first.parents[0]),
    checkpoint: checkpointFor(first),
    targets: [first.lane.planned, ...rest.map(({ lane }) => lane.planned)],
  };
  const startedAt = performance.now();
  const result = await makeAttempt(run, attempt, ahead);
  const seconds = (performance.now() - startedAt) / 1000;
  const again = await Promise.all(
    [first, ...rest].map(async (errand, index) =>
      (await settle(run, errand, result, result.arrivals[index] as Arrival, seconds)) ? errand : [],
    ),
  );
  return again.flat();
}

function groupBySameStream(run: SeriesRun, errands: readonly Errand[]): [Errand, ...Errand[]][] {
  const groups = new Map<string, [Errand, ...Errand[]]>();
  for (const errand of errands) {
    const { planned } = errand.lane;
    const [parent] = errand.parents;
    const stream = [parent?.path, planned.format, mendingFor(planned, parent), planned.verify === 'files'];
    const key = JSON.stringify([
      stream,
      Boolean(encryptedSourceOf(run, planned, errand.snapshot)),
      checkpointFor(errand)?.name,
      planned.config.bytesPerSecond,
    ]);
    groups.set(key, [errand, ...(groups.get(key) ?? [])]);
  }
  return [...groups.values()];
}

function isDue({ lane, snapshot, report }: Errand): boolean {
  const isWorthTrying = lane.overflows < MOST_OVERFLOWS || snapshot === lane.planned.missing.at(-1);
  return report.status === 'skipped' && !lane.stopped && isWorthTrying;
}

/** A lock would keep a snapshot for ever that can never be read, or that a later backup has made needless. */
function noteFailure(run: SeriesRun, { lane: { planned }, snapshot, parents: [parent], report }: Errand): void {
  const newest = planned.holdings.newest();
  const isSuperseded = newest !== undefined && run.snapshots.indexOf(newest) > run.snapshots.indexOf(snapshot);
  const { error } = report;
  // One that the link or a stop cut short is still worth having.
  const isNeedless = error?.code === 'UNREADABLE' || (isSuperseded && !(error && isInterruption(error)));
  run.failedTransfers.push({
    target: report.target,
    snapshot: snapshot.name,
    parent: parent && !planned.borrowed.has(parent) ? parent.name : undefined,
    isLocked: !isNeedless,
  });
}

/** Sends each target what it lacks, oldest first. Targets that need the same stream share one send. */
export async function deliver(run: SeriesRun, targets: readonly PlannedTarget[]): Promise<void> {
  const lanes: Lane[] = [];
  for (const planned of targets) lanes.push(await openLane(run, planned));
  const failed: Errand[] = [];
  const ahead = new LookAhead(run);
  try {
    for (const snapshot of lanes.some(({ missing }) => missing.size > 0) ? inSendingOrder(run) : []) {
      const all = lanes.filter(({ missing }) => missing.has(snapshot)).map((lane) => newErrand(run, lane, snapshot));
      let errands = all.filter(isDue);
      for (const { lane, parents, report } of errands)
        if (!parents[0]) report.full_because = explainFull(run, lane.planned, snapshot, false);
      while (errands.length > 0) {
        const groups = groupBySameStream(run, errands);
        errands = (
          await mapLimited(groups, run.job.transfer.parallelTargets, (group) => attemptGroup(run, ahead, group))
        ).flat();
      }
      failed.push(...all.filter(({ report }) => report.status === 'failed'));
      await ahead.forget(snapshot);
    }
  } finally {
    await ahead.forget();
  }
  for (const errand of failed) noteFailure(run, errand);
}
