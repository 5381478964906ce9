import { asError, failureOf, type SnapferryError } from '../base/errors.js';
import type { TaskOptions } from '../native/addon.js';
import {
  type SinkResult,
  type SinkSpec,
  type SkippedXattr,
  type SourceSpec,
  type TransferResult,
  transfer,
} from '../native/transfer.js';

/** A started sender, ready for the addon to read from. */
export interface SourceLeg {
  spec: SourceSpec;
  /**
   * Always called. Frees everything, and throws the best explanation if the sender failed.
   * `abandoned` means that reading stopped because nobody wanted the rest.
   */
  finish(failure: SnapferryError | undefined, abandoned: boolean): Promise<void>;
}

export interface Receipt {
  skippedXattrCount: number;
  skippedXattrs: SkippedXattr[];
  /** Set by a receiver that resumes or encodes by itself. */
  resumedBytes?: number;
  wireBytes?: number;
  /** Why what was stored could not be read back for a verify. */
  notReadBack?: string | undefined;
}

/** A started receiver, ready for the addon to write to. */
export interface SinkLeg {
  spec: SinkSpec;
  /**
   * Always called. Frees everything, and returns only if the backup is whole and safe.
   * A failure of its own is thrown in preference to `sourceFailure`.
   */
  finish(result: SinkResult, sourceFailure: SnapferryError | undefined): Promise<Receipt>;
}

export interface Arrival {
  failure?: SnapferryError | undefined;
  receipt?: Receipt;
  /** What went over the last link: a network, or else a pipe. */
  wireBytes: number;
}

export interface Carried extends Pick<TransferResult, 'passedBytes' | 'headBytes'> {
  arrivals: Arrival[];
  /** It can come after the stream's end, and so beside receipts. */
  sourceFailure?: SnapferryError | undefined;
}

const NOTHING: SinkResult = { writtenBytes: 0, published: [], skippedXattrCount: 0, skippedXattrs: [] };

async function pump(source: SourceLeg, sinks: SinkSpec[], options: TaskOptions): Promise<TransferResult> {
  const result = await transfer(source.spec, sinks, options).catch(
    (thrown): TransferResult => ({
      sourceFailure: asError(thrown),
      readBytes: 0,
      passedBytes: 0,
      headBytes: 0,
      sinks: [],
    }),
  );
  const abandoned = result.sinks.length > 0 && result.sinks.every((sink) => sink.failure);
  const explained = await failureOf(() => source.finish(result.sourceFailure, abandoned));
  return { ...result, sourceFailure: explained ?? result.sourceFailure };
}

/** Moves one stream from a sender to any number of receivers. Each has its own outcome. */
export async function carry(
  openSource: () => Promise<SourceLeg>,
  openSinks: (() => Promise<SinkLeg>)[],
  options: TaskOptions & { alsoTo?: SinkSpec[] },
): Promise<Carried> {
  const opened = await Promise.allSettled(openSinks.map((open) => open()));
  const legs = opened.flatMap((each) => (each.status === 'fulfilled' ? [each.value] : []));
  let result: TransferResult = { readBytes: 0, passedBytes: 0, headBytes: 0, sinks: [] };
  let crossedLink = false;
  if (legs.length > 0) {
    const specs = [...legs.map((leg) => leg.spec), ...(options.alsoTo ?? [])];
    result = await openSource().then(
      (source) => {
        crossedLink = 'fd' in source.spec;
        return pump(source, specs, options);
      },
      (thrown) => ({ ...result, sourceFailure: asError(thrown) }),
    );
  }
  const arrive = async (each: PromiseSettledResult<SinkLeg>): Promise<Arrival> => {
    if (each.status === 'rejected') return { failure: asError(each.reason), wireBytes: 0 };
    const sink = result.sinks[legs.indexOf(each.value)] ?? NOTHING;
    const wireBytes = sink.writtenBytes || (crossedLink ? result.readBytes : result.passedBytes);
    return each.value.finish(sink, result.sourceFailure).then(
      (receipt) => ({ receipt, wireBytes }),
      (thrown) => ({ failure: asError(thrown), wireBytes }),
    );
  };
  return {
    passedBytes: result.passedBytes,
    headBytes: result.headBytes,
    sourceFailure: result.sourceFailure,
    arrivals: await Promise.all(opened.map(arrive)),
  };
}
