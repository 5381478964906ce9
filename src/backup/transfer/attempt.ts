import { mapLimited } from '../../base/async.js';
import { watchProgress } from '../../base/context.js';
import { asError, SnapferryError } from '../../base/errors.js';
import { type Arrival, type Carried, carry, type SinkLeg, type SourceLeg } from '../../hosts/carry.js';
import { type Checkpoint, checkpointTag } from '../../hosts/checkpoint.js';
import type { LinkSettings, Origin, StreamRequest } from '../../hosts/host.js';
import type { Repairs } from '../../native/transfer.js';
import { identityOf } from '../../plan/identity.js';
import { sshOf } from '../../plan/location.js';
import { flagsRecord, writeOnce } from '../../series/side-records.js';
import type { ArchiveTarget } from '../../targets/archive/archive-target.js';
import { asUnreadable } from '../../targets/archive/download.js';
import type { Delivery } from '../../targets/target.js';
import { copyBelongings, encryptedSourceOf } from '../copy/belongings.js';
import { costOf, requestFor, type Step } from '../estimate/pricing.js';
import { backupNameOf, type PlannedTarget, type SeriesRun } from '../series-run.js';
import { recordAtTarget } from '../snapshot/record.js';
import type { LookAhead } from './look-ahead.js';

/** One stream for all the targets that need exactly it. */
export interface Attempt extends Step {
  targets: [PlannedTarget, ...PlannedTarget[]];
  checkpoint: Checkpoint | undefined;
}

export interface AttemptResult {
  streamBytes: number;
  resumedBytes: number;
  /** It was interrupted for being longer than the space check allowed for. */
  overran: boolean;
  arrivals: Arrival[];
}

function linkFor({ job }: SeriesRun, { config }: PlannedTarget): LinkSettings {
  return {
    bytesPerSecond: config.bytesPerSecond,
    compress: config.ssh.compress,
    stallSeconds: job.transfer.stallSeconds,
  };
}

/** The rate limit applies where the bytes are dear: on the link to the target, else on that from the source. */
function sourceLink(run: SeriesRun, { targets }: Attempt): LinkSettings {
  const link = { ...linkFor(run, targets[0]), compress: run.job.ssh.compress };
  const limitedAtTarget = targets.every(({ config: { location } }) => location.kind !== 'btrfs' || location.ssh);
  return limitedAtTarget && !sshOf(run.job.source) ? { ...link, bytesPerSecond: undefined } : link;
}

/** Gives a target all that comes before the stream, and says what it is about to get. */
function prepareDeliveries(
  run: SeriesRun,
  attempt: Attempt,
  stream: StreamRequest,
  ahead: LookAhead,
): (planned: PlannedTarget) => Promise<Delivery> {
  const { snapshot, parent, checkpoint } = attempt;
  const { series, job } = run;
  const { sender, store } = series;
  let repairs: Promise<Repairs> | undefined;
  const origin: Origin = {
    local: sender === run.connections.local ? stream : undefined,
    repairs: () => (repairs ??= sender.repairs(stream)),
  };
  return async (planned) => {
    // The records go first, so that no backup is ever seen without them.
    if (store) await copyBelongings(store.catalog, planned, snapshot);
    const flagged = await ahead.flagsOf(snapshot);
    if (flagged) await writeOnce(planned.catalog, flagsRecord(identityOf(snapshot.lineage)), flagged);
    await recordAtTarget(run, planned, snapshot);
    return {
      snapshot: { ...snapshot, name: backupNameOf(planned, snapshot) },
      sideFile: snapshot.sideFile,
      parent: parent && { snapshot: parent, copies: planned.holdings.copiesOf(parent) },
      format: stream.format,
      checkpoints: {
        series: checkpointTag(series.layout.key),
        bytes: job.transfer.checkpointBytes,
        seconds: job.transfer.checkpointSeconds,
      },
      resumeFrom: checkpoint,
      moreFollow: job.transfer.incremental && snapshot !== planned.missing.at(-1),
      verify: planned.verify,
      link: linkFor(run, planned),
      origin,
    };
  };
}

/** For encrypted archives that go to other archives as they are. No stream is made of them. */
async function passOn(
  from: ArchiveTarget,
  { snapshot, targets }: Attempt,
  prepare: (planned: PlannedTarget) => Promise<Delivery>,
  { signal, onProgress }: { signal: AbortSignal; onProgress: ((bytes: number) => void) | undefined },
): Promise<Carried> {
  const arrivals = await mapLimited(targets, 1, (planned) =>
    prepare(planned)
      .then((delivery) =>
        (planned.target as ArchiveTarget).receiveAsStored(from, snapshot, delivery, signal, onProgress),
      )
      .then(
        (receipt): Arrival => ({ receipt, wireBytes: 0 }),
        (thrown): Arrival => ({ failure: asUnreadable(asError(thrown)), wireBytes: 0 }),
      ),
  );
  const passedBytes = arrivals.some(({ receipt }) => receipt)
    ? (from.archiveOf(snapshot).manifest?.stream_bytes ?? 0)
    : 0;
  return { passedBytes, headBytes: 0, arrivals };
}

export async function makeAttempt(run: SeriesRun, attempt: Attempt, ahead: LookAhead): Promise<AttemptResult> {
  const { snapshot, targets, checkpoint } = attempt;
  const { context, job } = run;
  const { timeoutSeconds, trace } = job.transfer;
  const timeout = timeoutSeconds > 0 ? AbortSignal.timeout(timeoutSeconds * 1000) : undefined;
  const signal = timeout ? AbortSignal.any([context.signal, timeout]) : context.signal;
  const stream = requestFor(attempt, targets[0].format);
  const verify = targets[0].verify === 'files';
  const prepare = prepareDeliveries(run, attempt, stream, ahead);
  const openSink = (planned: PlannedTarget) => async (): Promise<SinkLeg> =>
    planned.target.receive(await prepare(planned), signal);

  const watcher = watchProgress(
    context,
    `${snapshot.name} → ${targets.map(({ target }) => target.label).join(', ')}`,
    // Measuring a delta would read all its data a second time.
    async (stop) =>
      stream.format.delta && attempt.parent ? undefined : (await costOf(run, attempt, stream.format, stop)).streamBytes,
    checkpoint?.offset,
  );
  const mostBytes = Math.min(...targets.map(({ unmeasuredBytes }) => unmeasuredBytes ?? Number.MAX_SAFE_INTEGER));
  const openSource = async (): Promise<SourceLeg> => {
    const { missing } = targets[0];
    const request = { ...stream, resume: checkpoint, verify, link: sourceLink(run, attempt) };
    const leg = await ahead.send(request, missing[missing.indexOf(snapshot) + 1], signal);
    return { ...leg, spec: { ...leg.spec, mostBytes } };
  };
  const options = { signal, onProgress: watcher?.update, alsoTo: trace ? [{ fd: 2, dump: true }] : [] };
  const encrypted = encryptedSourceOf(run, targets[0], snapshot);
  const { passedBytes, headBytes, arrivals } = await (encrypted
    ? passOn(encrypted, attempt, prepare, options)
    : carry(openSource, targets.map(openSink), options));
  await watcher?.end();

  for (const arrival of arrivals) {
    if (arrival.failure && timeout?.aborted) {
      arrival.failure = new SnapferryError(
        'INCOMPLETE',
        `the transfer took longer than its limit of ${timeoutSeconds} s`,
      );
    }
  }
  // A resumed stream repeats its head.
  const resumedBytes = checkpoint && passedBytes > 0 ? checkpoint.offset - headBytes : 0;
  return { streamBytes: passedBytes + resumedBytes, resumedBytes, overran: passedBytes > mostBytes, arrivals };
}
