import { closeSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { cached } from '../../base/collections.js';
import { failureOf } from '../../base/errors.js';
import { MIB } from '../../base/units.js';
import type { SourceLeg } from '../../hosts/carry.js';
import type { SendRequest } from '../../hosts/host.js';
import { makePipe } from '../../native/system.js';
import { transferOrThrow } from '../../native/transfer.js';
import type { SeriesSnapshot } from '../../series/layouts/layout.js';
import { describeFlags } from '../../series/side-records.js';
import type { SeriesRun } from '../series-run.js';

/** What a pipe holds. */
const TINY_STREAM_BYTES = MIB;

const keyOf = (request: SendRequest): string => JSON.stringify({ ...request, resume: request.resume?.offset });

interface Spooled {
  snapshot: string;
  /** A pipe with the whole stream in it. Undefined if it was too long, or failed. */
  pipe: Promise<number | undefined>;
}

/** Tiny backups mostly wait for the target's commits. This uses that time to get the next one ready at the source. */
export class LookAhead {
  private readonly flags = new Map<SeriesSnapshot, Promise<string | undefined>>();
  private readonly spooled = new Map<string, Spooled>();
  private readonly stop = new AbortController();
  private readonly signal: AbortSignal;

  constructor(private readonly run: SeriesRun) {
    this.signal = AbortSignal.any([run.context.signal, this.stop.signal]);
  }

  /** The record of a snapshot's chattr flags, if it needs one of its own. */
  async flagsOf(snapshot: SeriesSnapshot): Promise<string | undefined> {
    const { series, state, context } = this.run;
    if (series.store && snapshot.lineage.receivedUuid) return undefined;
    const flags = cached(this.flags, snapshot, () => describeFlags(series, state, snapshot, context.signal));
    flags.catch(() => this.flags.delete(snapshot));
    return flags;
  }

  /** The stream for `request`. `next` is likely to be sent after it, on top of it. */
  async send(request: SendRequest, next: SeriesSnapshot | undefined, signal: AbortSignal): Promise<SourceLeg> {
    const { series, connections, report, job } = this.run;
    const key = keyOf(request);
    const ready = this.spooled.get(key);
    this.spooled.delete(key);
    const fd = await ready?.pipe;
    const last = report.transfers.findLast(({ status }) => status === 'done');
    // Beside a long stream, more reading would only add seeks.
    const isTiny = ready ? fd !== undefined : request.parent && last && last.stream_bytes < TINY_STREAM_BYTES;
    if (next && isTiny && job.transfer.incremental && series.sender === connections.local) {
      const onTop = { snapshot: next.path, parent: request.snapshot, healParent: false, damagedInParent: undefined };
      const expected = { ...request, ...onTop, resume: undefined };
      cached(this.spooled, keyOf(expected), () => ({ snapshot: next.path, pipe: this.spool(next, expected) }));
    }
    if (fd === undefined) return series.sender.send(request, signal);
    const { verify, link } = request;
    return { spec: { fd, verify, bytesPerSecond: link.bytesPerSecond }, finish: async () => closeSync(fd) };
  }

  private async spool(snapshot: SeriesSnapshot, request: SendRequest): Promise<number | undefined> {
    const { signal, run } = this;
    // The transfer at hand starts first.
    await nextTurn();
    let pipe: { read: number; write: number } | undefined;
    // The real attempt will meet the same failure, and explain it.
    const failure = await failureOf(async () => {
      pipe = makePipe('both');
      // Nobody reads the pipe yet, so a stream that fills it fails at once.
      const sink = { fd: pipe.write, timeoutMs: 0 };
      const leg = await run.series.sender.send(
        { ...request, link: { ...request.link, bytesPerSecond: undefined } },
        signal,
      );
      await transferOrThrow(leg.spec, [sink], { signal }).finally(() => leg.finish(undefined, false));
      await this.flagsOf(snapshot);
    });
    if (pipe) closeSync(pipe.write);
    if (pipe && failure) closeSync(pipe.read);
    return failure ? undefined : pipe?.read;
  }

  /** Lets go of what was made ready for a snapshot whose turn is over, or without one of everything. */
  async forget(snapshot?: SeriesSnapshot): Promise<void> {
    if (snapshot) this.flags.delete(snapshot);
    else this.stop.abort();
    for (const [key, each] of this.spooled) {
      if (snapshot && each.snapshot !== snapshot.path) continue;
      this.spooled.delete(key);
      const fd = await each.pipe;
      if (fd !== undefined) closeSync(fd);
    }
  }
}
