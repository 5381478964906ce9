import { watchProgress } from '../../base/context.js';
import { SnapferryError } from '../../base/errors.js';
import { shortHash } from '../../base/paths.js';
import { type Arrival, carry, type SinkLeg, type SourceLeg } from '../../hosts/carry.js';
import type { Checkpoint } from '../../hosts/checkpoint.js';
import type { LinkSettings, Origin } from '../../hosts/host.js';
import type { Repairs } from '../../native/transfer.js';
import { describeFlags, recordFlags } from '../../series/side-records.js';
import { costOf, requestFor, type Step } from '../estimate/pricing.js';
import { backupNameOf, type PlannedTarget, type SeriesRun } from '../series-run.js';
import { recordAtTarget } from '../snapshot/record.js';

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

export const checkpointTag = (run: SeriesRun): string => shortHash(run.series.layout.key);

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
  return limitedAtTarget && !run.job.source.ssh ? { ...link, bytesPerSecond: undefined } : link;
}

export async function makeAttempt(run: SeriesRun, attempt: Attempt): Promise<AttemptResult> {
  const { snapshot, parent, targets, checkpoint } = attempt;
  const { host } = run.series;
  const { context, job } = run;
  const { timeoutSeconds, checkpointBytes, checkpointSeconds, trace } = job.transfer;
  const timeout = timeoutSeconds > 0 ? AbortSignal.timeout(timeoutSeconds * 1000) : undefined;
  const signal = timeout ? AbortSignal.any([context.signal, timeout]) : context.signal;
  const stream = requestFor(attempt, targets[0].format);
  const verify = targets[0].verify === 'files';

  let repairs: Promise<Repairs> | undefined;
  const origin: Origin = {
    local: host === run.connections.local ? stream : undefined,
    repairs: () => (repairs ??= host.repairs(stream)),
  };
  let flags: Promise<string | undefined> | undefined;
  const openSink = (planned: PlannedTarget) => async (): Promise<SinkLeg> => {
    flags ??= describeFlags(run.series, run.state, snapshot, context.signal);
    // The records go first, so that no backup is ever seen without them.
    const flagged = await flags;
    if (flagged) await recordFlags(planned.catalog, snapshot.lineage, flagged);
    await recordAtTarget(run, planned, snapshot);
    const delivery = {
      snapshot: { ...snapshot, name: backupNameOf(planned, snapshot) },
      sideFile: snapshot.sideFile,
      parent: parent && { snapshot: parent, copies: planned.holdings.copiesOf(parent) },
      format: stream.format,
      checkpoints: { series: checkpointTag(run), bytes: checkpointBytes, seconds: checkpointSeconds },
      resumeFrom: checkpoint,
      verify: planned.verify,
      link: linkFor(run, planned),
      origin,
    };
    return planned.target.receive(delivery, signal);
  };

  const watcher = watchProgress(
    context,
    `${snapshot.name} → ${targets.map(({ target }) => target.label).join(', ')}`,
    async (stop) => (await costOf(run, attempt, stream.format, stop)).streamBytes,
    checkpoint?.offset,
  );
  const mostBytes = Math.min(...targets.map(({ unmeasuredBytes }) => unmeasuredBytes ?? Number.MAX_SAFE_INTEGER));
  const openSource = async (): Promise<SourceLeg> => {
    const leg = await host.send({ ...stream, resume: checkpoint, verify, link: sourceLink(run, attempt) }, signal);
    return { ...leg, spec: { ...leg.spec, mostBytes } };
  };
  const alsoTo = trace ? [{ fd: 2, dump: true }] : [];
  const { passedBytes, headBytes, arrivals } = await carry(openSource, targets.map(openSink), {
    signal,
    onProgress: watcher?.update,
    alsoTo,
  });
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
