import type { SnapferryError } from '../base/errors.js';
import { fromNative, runTask, type TaskOptions } from './addon.js';
import type { FilesSpec, Gap, SalvageSpec } from './salvage.js';

export interface StreamFormat {
  version: 1 | 2;
  /** Compressed extents are sent as they are on disk. Needs version 2. */
  compressed: boolean;
  /** Data that equals the parent's is left out or cloned. */
  delta?: boolean | undefined;
}

/** What a stream must be mended with before btrfs receive gets it. Bytes are in hex unless `Bytes` says otherwise. */
export interface Repairs<Bytes = string> {
  /** The xattrs that new inodes would inherit from the parent's root. */
  rootXattrs: { name: string; value: Bytes }[];
  /** The files whose set-id bits a change of owner would drop. */
  setIdFiles: { path: Bytes; mode: number }[];
  /** The mtime of the snapshot's root. */
  rootSeconds: number;
  rootNanoseconds: number;
  /** All of this was found in the parent, since the snapshot exists only as a stream. */
  isOfParent?: boolean;
}

/** A command boundary in a stream, with a digest of all that precedes it. */
export interface StreamPosition {
  offset: number;
  digest: bigint;
}

export interface SendSpec extends StreamFormat {
  snapshot: number;
  parent?: number | undefined;
  cloneSources?: number[];
  noData?: boolean | undefined;
  /** First put right what an uncorrected stream may have left wrong in the copy of the parent. */
  healParent?: boolean | undefined;
  /** First write these ranges anew, and clone nothing from them. */
  damagedInParent?: Gap<Buffer>[] | undefined;
}

/** See native/transfer/pump/channels.h. */
export interface Widening {
  offers: number | undefined;
  wishes?: number;
  roundTripMs?: number;
}

export interface LinkSpec {
  fd: number;
  /** The framing of `snapferry serve`, not a plain stream. */
  framed?: boolean;
  timeoutMs?: number | undefined;
  /** zstd. A framed link's reader needs no telling. */
  compress?: boolean;
  /** For a framed link. */
  widening?: Widening | undefined;
}

export type SourceSpec = ({ send: SendSpec } | { files: FilesSpec } | LinkSpec) & {
  /** Go on past what is damaged in a link's stream, for a sink that salvages. */
  resync?: boolean | undefined;
  stopAtEnd?: boolean | undefined;
  /** The stream ends with what a receiver is to verify: a send adds that, and a link brings it. */
  verify?: boolean | undefined;
  bytesPerSecond?: number | undefined;
  /** Past this much, the transfer is interrupted as if it had been cancelled. */
  mostBytes?: number | undefined;
  /** Leave out what precedes this checkpoint. */
  resume?: StreamPosition | undefined;
};

export interface CheckpointPolicy {
  /** Hex digits that tell a series' checkpoints from those of others. */
  series: string;
  bytes: number;
  seconds: number;
}

/** See ReceiverOptions in native/receiver/receiver.h. */
export interface ReceiveSpec {
  destination: number;
  staging: number;
  name?: string;
  uuid?: string | undefined;
  /** The only subvolumes that the stream may build on. By default, any on the filesystem. */
  relatives?: number[];
  confined?: boolean | undefined;
  mountRoot?: number | undefined;
  forceDecompress?: boolean | undefined;
  original?: number | undefined;
  originalParent?: number | undefined;
  skippableXattrs?: string[] | undefined;
  qgroup?: bigint | undefined;
  maxErrors?: number;
  threads?: number | undefined;
  checkpoints?: CheckpointPolicy | undefined;
  resumeFrom?: string | undefined;
  verify?: boolean | undefined;
  replace?: boolean | undefined;
  moreFollow?: boolean | undefined;
  announce?: boolean | undefined;
}

export interface WriteSpec extends LinkSpec {
  bytesPerSecond?: number | undefined;
  /** One line of text for each command. */
  dump?: boolean;
  /** Mend the stream for btrfs receive. */
  repairs?: Repairs<Buffer> & { nodeSize: number | undefined; skippableXattrs: string[] };
  omitHeader?: boolean;
  omitEnd?: boolean;
  /** For a framed link: where the other side answers. */
  replies?: number;
}

export type SinkSpec = { receive: ReceiveSpec } | { salvage: SalvageSpec } | WriteSpec;

export interface SkippedXattr {
  path: string;
  name: string;
}

export interface SinkResult {
  /** Its own; a sink that only lost its source has none. */
  failure?: SnapferryError;
  writtenBytes: number;
  published: string[];
  skippedXattrCount: number;
  /** The first thousand. */
  skippedXattrs: SkippedXattr[];
  /** What a sink that salvages could not get. */
  gaps?: Gap<Buffer>[];
}

export interface TransferResult {
  sourceFailure?: SnapferryError;
  /** Taken from the source, as it framed and compressed them. */
  readBytes: number;
  /** Of stream given to the sinks. */
  passedBytes: number;
  /** The header and first command, which a resumed stream repeats. */
  headBytes: number;
  sinks: SinkResult[];
}

/** Reads one source once and feeds every sink. Failures are in the result, so that each sink has its own. */
export async function transfer(source: SourceSpec, sinks: SinkSpec[], options: TaskOptions): Promise<TransferResult> {
  const result = await runTask<TransferResult>('transfer', { source, sinks }, options);
  result.sourceFailure &&= fromNative(result.sourceFailure);
  for (const sink of result.sinks) sink.failure &&= fromNative(sink.failure);
  return result;
}

/** For a transfer that is of use only as a whole. */
export async function transferOrThrow(
  source: SourceSpec,
  sinks: SinkSpec[],
  options: TaskOptions,
): Promise<TransferResult> {
  const result = await transfer(source, sinks, options);
  const failure = result.sinks.find((sink) => sink.failure)?.failure ?? result.sourceFailure;
  if (failure) throw failure;
  return result;
}

/** The first few files changed after that generation whose data cannot be read. */
export function findUnreadableFiles(fd: number, afterGeneration: bigint, signal: AbortSignal): Promise<Buffer[]> {
  return runTask('findUnreadableFiles', { fd, afterGeneration }, { signal });
}
