import { setTimeout as sleep } from 'node:timers/promises';
import { mapLimited } from '../../base/async.js';
import { cancelledError, failureOf, isOutOfSpace, type SnapferryError } from '../../base/errors.js';
import { plural, quote, shellQuote } from '../../base/text.js';
import { formatBytes, formatSeconds, MIB } from '../../base/units.js';
import type { Arrival, Receipt } from '../../hosts/carry.js';
import { holdsSameContent, identityOf } from '../../plan/identity.js';
import { backOffMs, recoveryFrom } from '../../plan/recovery.js';
import type { SeriesSnapshot } from '../../series/layouts/layout.js';
import { endsWork } from '../../series/records.js';
import { recordSkippedXattrs } from '../../series/side-records.js';
import { explainFull, needsHealing, parentsFor } from '../parents.js';
import type { TransferReport } from '../run-report.js';
import { fail, type PlannedTarget, type SeriesRun, tryStep, warn } from '../series-run.js';
import { type Attempt, type AttemptResult, makeAttempt } from './attempt.js';
import { checkpointFor, type Errand, type Lane, openLane, refreshCheckpoints } from './lane.js';
import { checkRoomAgain } from './room.js';

// Shorter transfers are mostly fixed costs, and say little about a target's speed.
const TELLING_STREAM_BYTES = 16 * MIB;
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
  const tooBig = lane.planned.tooBig.get(snapshot);
  if (tooBig) abandon(run, errand, tooBig);
  return errand;
}

async function arrive(
  run: SeriesRun,
  { lane, snapshot, parents: [parent], report }: Errand,
  receipt: Receipt | undefined,
): Promise<void> {
  const { target, holdings, identity, catalog } = lane.planned;
  const needs = target.isChained && parent ? holdings.copiesOf(parent)[0]?.name : undefined;
  catalog.add(holdings.add(snapshot, { needs, stamp: catalog.recordOf(identityOf(snapshot.lineage)) }));
  if (lane.planned.unmeasuredBytes !== undefined)
    lane.planned.unmeasuredBytes -= report.stream_bytes - report.resumed_bytes;
  lane.planned.corrected?.add(identityOf(snapshot.lineage));
  report.status = 'done';
  report.verified = lane.planned.verify;
  const bytes = report.stream_bytes;
  const disk = run.state.disk(target.label, identity);
  if (report.attempts === 1 && (bytes >= TELLING_STREAM_BYTES || !disk.bytesPerSecond)) {
    disk.bytesPerSecond = Math.ceil((bytes - report.resumed_bytes) / Math.max(report.seconds, 0.001));
  }
  const how = [
    parent ? `incremental from ${parent.name}` : 'full',
    `${formatBytes(bytes)} in ${formatSeconds(report.seconds)}`,
  ];
  if (report.full_because) how.push(`because ${report.full_because}`);
  if (report.verified === 'files') how.push('verified');
  if (report.resumed_bytes > 0) how.push(`resumed after ${formatBytes(report.resumed_bytes)}`);
  run.context.log.info(`Sent ${snapshot.name} to ${target.label}: ${how.join(', ')}`);
  if (receipt?.skippedXattrCount) {
    report.skipped_xattrs = receipt.skippedXattrs;
    warn(
      run,
      `left out ${plural(receipt.skippedXattrCount, 'xattr')} of ${snapshot.name} that ${quote(target.label)} rejects`,
    );
    await tryStep(run, target.label, () => recordSkippedXattrs(target, snapshot.lineage, receipt));
  }
}

function abandon(run: SeriesRun, { lane, snapshot, report }: Errand, failure: SnapferryError): void {
  const { label } = lane.planned.target;
  let error = failure.within(`cannot send ${snapshot.name} to ${quote(label)}`);
  if (error.code === 'XATTR_REJECTED')
    error = error.withHint('Mount the target with support for it, or leave it out with --skip-xattr NAME.');
  if (error.code === 'DAMAGED' && lane.planned.verify === 'files') {
    error = error.withHint(
      'The earlier backup that it builds on may be damaged, or the disk may be failing. Check with `snapferry verify --level full`; --no-incremental sends everything anew.',
    );
  }
  const isNewest = snapshot === run.snapshots.at(-1);
  if (error.code === 'UNREADABLE' || (isOutOfSpace(error) && !isNewest)) {
    const how = run.series.layout.own
      ? `: btrfs subvolume delete ${shellQuote(snapshot.path)}`
      : ' with the tool that took it.';
    const wayOut = `Each run tries this snapshot again until it expires. To give it up, delete it${how}`;
    error = error.withHint([error.hint, wayOut].filter(Boolean).join('\n  '));
  }
  Object.assign(report, { status: 'failed', error });
  fail(run, label, error);
}

/** Decides what follows a failed attempt. Returns whether there will be another. */
async function recover(run: SeriesRun, errand: Errand, failure: SnapferryError): Promise<boolean> {
  const { lane, snapshot, parents } = errand;
  const { target } = lane.planned;
  const used = checkpointFor(errand);
  const recovery = recoveryFrom(failure, { incremental: parents.length > 0, resumed: used !== undefined });
  const subject = `${snapshot.name} to ${quote(target.label)}`;
  if (recovery === 'start-over' && !errand.startedOver) {
    errand.startedOver = true;
    warn(run, `cannot resume ${subject}, so starting over: ${failure.message}`);
    await refreshCheckpoints(run, lane, ({ uuid }) => uuid === used?.uuid);
    return true;
  }
  if (recovery === 'other-parent') {
    const tried = parents.shift();
    const next = parents[0] ? `trying the parent ${parents[0].name}` : 'sending it in full';
    if (!parents[0]) errand.report.full_because = explainFull(run, lane.planned, snapshot, true);
    warn(run, `cannot send ${subject} on top of ${tried?.name}, so ${next}: ${failure.message}`);
    return true;
  }
  if (recovery === 'retry' && errand.retries < run.job.transfer.retries) {
    const pauseMs = backOffMs(errand.retries++);
    warn(run, `sending ${subject} failed, so trying again in ${formatSeconds(pauseMs / 1000)}: ${failure.message}`);
    await sleep(pauseMs, undefined, { signal: run.context.signal }).catch(() => {});
    // The backup can be whole although its confirmation was lost.
    const backups = await target.backups(run.series.layout.own ? 1 : 2).catch(() => []);
    if (backups.some(({ lineage }) => holdsSameContent(snapshot.lineage, lineage)))
      return arrive(run, errand, undefined).then(() => false);
    await refreshCheckpoints(run, lane, () => false);
    // As long as each attempt gets further, a bad link is worth another try.
    if ((checkpointFor(errand)?.offset ?? 0) > (used?.offset ?? 0) + MIB) errand.retries = 0;
    return true;
  }
  abandon(run, errand, failure);
  lane.stopped = recovery !== 'skip-snapshot';
  if (isOutOfSpace(failure) && snapshot !== lane.planned.missing.at(-1)) {
    // A later snapshot may lack what made this one too big, so the room is given back.
    lane.overflows++;
    await refreshCheckpoints(run, lane, ({ uuid }) => uuid === identityOf(snapshot.lineage));
    lane.stopped = (await failureOf(() => target.awaitDeletions(run.context.signal))) !== undefined;
  }
  return false;
}

/** Returns whether there is room for another attempt. If not, what has arrived is given up. */
async function goOnIfItFits(run: SeriesRun, errand: Errand): Promise<boolean> {
  const { lane, snapshot, report } = errand;
  const { planned } = lane;
  await refreshCheckpoints(run, lane, () => false);
  const restFits = planned.unmeasuredBytes === undefined || (await checkRoomAgain({ run, planned }));
  const tooBig = planned.tooBig.get(snapshot);
  if (restFits && !tooBig) return true;
  await refreshCheckpoints(run, lane, () => true);
  if (tooBig) abandon(run, errand, tooBig);
  else Object.assign(report, { status: 'failed', error: run.failures.get(planned.target.label) });
  lane.stopped = !restFits;
  if (restFits) await failureOf(() => planned.target.awaitDeletions(run.context.signal));
  return false;
}

async function settle(
  run: SeriesRun,
  errand: Errand,
  result: AttemptResult,
  arrival: Arrival,
  seconds: number,
): Promise<boolean> {
  const { report } = errand;
  report.parent = errand.parents[0]?.name ?? null;
  report.stream_bytes = result.streamBytes;
  report.resumed_bytes = arrival.receipt?.resumedBytes ?? result.resumedBytes;
  report.wire_bytes += arrival.receipt?.wireBytes ?? arrival.wireBytes;
  report.seconds = Math.round((report.seconds + seconds) * 1000) / 1000;
  report.attempts = (report.attempts ?? 0) + 1;
  if (result.overran && !run.context.signal.aborted) return goOnIfItFits(run, errand);
  if (arrival.failure) return recover(run, errand, run.context.signal.aborted ? cancelledError() : arrival.failure);
  await arrive(run, errand, arrival.receipt);
  return false;
}

/** Sends one stream to a group. Returns the errands that need another attempt. */
async function attemptGroup(run: SeriesRun, [first, ...rest]: [Errand, ...Errand[]]): Promise<Errand[]> {
  const attempt: Attempt = {
    snapshot: first.snapshot,
    parent: first.parents[0],
    healParent: needsHealing(first.lane.planned, first.parents[0]),
    checkpoint: checkpointFor(first),
    targets: [first.lane.planned, ...rest.map(({ lane }) => lane.planned)],
  };
  const startedAt = performance.now();
  const result = await makeAttempt(run, attempt);
  const seconds = (performance.now() - startedAt) / 1000;
  const again = await Promise.all(
    [first, ...rest].map(async (errand, index) =>
      (await settle(run, errand, result, result.arrivals[index] as Arrival, seconds)) ? errand : [],
    ),
  );
  return again.flat();
}

function groupBySameStream(errands: readonly Errand[]): [Errand, ...Errand[]][] {
  const groups = new Map<string, [Errand, ...Errand[]]>();
  for (const errand of errands) {
    const { planned } = errand.lane;
    const [parent] = errand.parents;
    const stream = [parent?.path, planned.format, needsHealing(planned, parent), planned.verify === 'files'];
    const key = JSON.stringify([stream, checkpointFor(errand)?.name, planned.config.bytesPerSecond]);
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
  const isNeedless = error?.code === 'UNREADABLE' || (isSuperseded && !(error && endsWork(error)));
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
  for (const snapshot of lanes.some(({ missing }) => missing.size > 0) ? run.snapshots : []) {
    const all = lanes.filter(({ missing }) => missing.has(snapshot)).map((lane) => newErrand(run, lane, snapshot));
    let errands = all.filter(isDue);
    for (const { lane, parents, report } of errands)
      if (!parents[0]) report.full_because = explainFull(run, lane.planned, snapshot, false);
    while (errands.length > 0) {
      const groups = groupBySameStream(errands);
      errands = (
        await mapLimited(groups, run.job.transfer.parallelTargets, (group) => attemptGroup(run, group))
      ).flat();
    }
    failed.push(...all.filter(({ report }) => report.status === 'failed'));
  }
  for (const errand of failed) noteFailure(run, errand);
}
