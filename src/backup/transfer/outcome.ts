import { setTimeout as sleep } from 'node:timers/promises';
import {
  cancelledError,
  failureOf,
  isAway,
  isInterruption,
  isOutOfSpace,
  type SnapferryError,
} from '../../base/errors.js';
import { plural, quote, shellQuote } from '../../base/text.js';
import { formatBytes, formatSeconds, MIB } from '../../base/units.js';
import type { Arrival, Receipt } from '../../hosts/carry.js';
import type { Checkpoint } from '../../hosts/checkpoint.js';
import { holdsSameContent, identityOf } from '../../plan/identity.js';
import { backOffMs, recoveryFrom } from '../../plan/recovery.js';
import { recordSkippedXattrs } from '../../series/side-records.js';
import { copyKnownDamage } from '../copy/belongings.js';
import { isFromArchives } from '../copy/chains.js';
import { troubleWith } from '../copy/trouble.js';
import { explainFull } from '../parents.js';
import { backupNameOf, fail, type SeriesRun, tryStep, warn, warnOnce } from '../series-run.js';
import type { AttemptResult } from './attempt.js';
import { checkpointFor, type Errand, refreshCheckpoints } from './lane.js';
import { checkRoomAgain } from './room.js';

// Shorter transfers are mostly fixed costs, and say little about a target's speed.
const TELLING_STREAM_BYTES = 16 * MIB;

async function arrive(
  run: SeriesRun,
  { lane, snapshot, parents: [parent], report }: Errand,
  receipt: Receipt | undefined,
): Promise<void> {
  const { target, holdings, identity, catalog } = lane.planned;
  const name = backupNameOf(lane.planned, snapshot);
  const needs = target.isChained && parent ? holdings.copiesOf(parent)[0]?.name : undefined;
  const entry = holdings.add(snapshot, { name, needs, stamp: catalog.recordOf(identityOf(snapshot.lineage)) });
  catalog.add(entry);
  // A damaged copy of it may have been deleted by hand.
  await catalog.damage.forget([entry], run.context.log);
  await copyKnownDamage(run, lane.planned, snapshot);
  if (lane.planned.unmeasuredBytes !== undefined)
    lane.planned.unmeasuredBytes -= report.stream_bytes - report.resumed_bytes;
  lane.planned.corrected?.add(identityOf(snapshot.lineage));
  // The receiver clears away only the checkpoints of the stream that it got.
  const isOwn = ({ uuid }: Checkpoint): boolean => uuid === identityOf(snapshot.lineage);
  if (lane.checkpoints.some(isOwn)) await refreshCheckpoints(run, lane, isOwn);
  report.status = 'done';
  report.verified = receipt?.notReadBack ? 'stream' : lane.planned.verify;
  if (receipt?.notReadBack) warnOnce(run, `--verify is limited at ${quote(target.label)}: ${receipt.notReadBack}`);
  const bytes = report.stream_bytes;
  const disk = run.state.disk(target.label, identity);
  if (report.attempts === 1 && (bytes >= TELLING_STREAM_BYTES || !disk.bytesPerSecond)) {
    disk.bytesPerSecond = Math.ceil((bytes - report.resumed_bytes) / Math.max(report.seconds, 0.001));
  }
  const how = [
    parent ? `incremental from ${parent.name}` : 'full',
    `${formatBytes(bytes)} in ${formatSeconds(report.seconds)}`,
  ];
  if (name !== snapshot.name) how.push(`as ${name}, since an earlier backup has its name`);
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

export function abandon(run: SeriesRun, { lane, snapshot, report }: Errand, failure: SnapferryError): void {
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
  if (run.series.store) {
    if (error.code === 'UNREADABLE')
      error = error.withHint(
        '`snapferry verify --repair` may heal it, and `snapferry restore --salvage` gets back what is sound.',
      );
  } else if (error.code === 'UNREADABLE' || (isOutOfSpace(error) && !isNewest)) {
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
async function recover(run: SeriesRun, errand: Errand, cause: SnapferryError): Promise<boolean> {
  const { lane, snapshot, parents } = errand;
  const { target } = lane.planned;
  const used = checkpointFor(errand);
  const trouble = isInterruption(cause) ? undefined : await troubleWith(run, snapshot);
  if (trouble === 'gone') {
    run.context.log.info(`${snapshot.name} has been deleted in ${run.series.label} meanwhile, and is not copied`);
    return false;
  }
  const failure = trouble ?? cause;
  let recovery = recoveryFrom(failure, { incremental: parents.length > 0, resumed: used !== undefined });
  if (recovery === 'give-up' && !isInterruption(cause) && parents[0] && (await troubleWith(run, parents[0])))
    recovery = 'other-parent';
  if (recovery === 'other-parent' && isFromArchives(run.series)) recovery = 'skip-snapshot';
  const { optional, location } = lane.planned.config;
  // A command cannot be asked beforehand whether it is there.
  if (optional && location.kind === 'shell' && failure.code === 'COMMAND_FAILED' && isAway(failure)) {
    warn(run, `skipping the optional target ${quote(target.label)}: ${failure.message}`);
    lane.stopped = true;
    lane.planned.isAway = true;
    return false;
  }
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
  if (recovery === 'retry' && target.lastAttemptGotFurther?.()) errand.retries = 0;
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

/** Takes in how an attempt went. Returns whether there will be another. */
export async function settle(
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
