import { rawBytes, rawName } from '../base/raw-names.js';
import { call, runTask, uuidBytes } from './addon.js';

/** A range of a file whose data is lost. With an empty range, it is not known what the path lacks. */
export interface Gap<Path = string> {
  /** A raw name. */
  path: Path;
  start: number;
  end: number;
}

export const gapAsBytes = (gap: Gap): Gap<Buffer> => ({ ...gap, path: rawBytes(gap.path) });
export const gapFromBytes = (gap: Gap<Buffer>): Gap => ({ ...gap, path: rawName(gap.path) });

/** See native/salvage/tree_send.h. */
export interface FilesSpec {
  root: number;
  subpath: Buffer;
}

export const filesAt = (root: number, subpath: string): FilesSpec => ({ root, subpath: rawBytes(subpath) });

/** See native/salvage/salvager.h. */
export interface SalvageSpec {
  directory: number;
  name: string;
  base: number | undefined;
  baseGaps: Gap<Buffer>[];
  skippableXattrs: string[];
}

type FileSizes = { dataBytes: number; metadataBytes: number };

export async function measureFiles(
  files: FilesSpec,
  signal: AbortSignal,
): Promise<FileSizes & { streamBytes: number; exact: boolean }> {
  const sizes = await runTask<FileSizes>('measureFiles', files, { signal });
  return { ...sizes, streamBytes: sizes.dataBytes + sizes.metadataBytes, exact: false };
}

/** Ranges are looked at in pieces of at most this length, and so many at a time. */
export const PIECE_BYTES = 128 * 1024;
export const PIECES_AT_ONCE = 128;

export type Wanted = 'data' | 'digest' | 'checksums';

/** What one copy of a file has in a range. */
export interface RangeFacts {
  /** Of the whole file. */
  size: number;
  modified: string;
  /** In hex. */
  capability?: string | undefined;
  /** What btrfs has on record for each sector, in hex. Empty where that is nothing, or is of compressed bytes. */
  checksums: string;
  sectorSize: number;
  /** Unset unless it was wanted, and all of the range can be read. */
  data?: Buffer | undefined;
  digest?: string | undefined;
}

export async function digestOf(data: Buffer): Promise<string> {
  // Loading it at the top would slow every start.
  return (await import('node:crypto')).createHash('sha256').update(data).digest('hex');
}

export async function examineRanges(
  fd: number,
  places: readonly Gap[],
  wanted: Wanted,
  signal: AbortSignal,
): Promise<(RangeFacts | undefined)[]> {
  const fields = { fd, places: places.map(gapAsBytes), withData: wanted !== 'checksums' };
  const found = await runTask<(RangeFacts | undefined)[]>('examineRanges', fields, { signal });
  for (const facts of wanted === 'digest' ? found : [])
    if (facts?.data) Object.assign(facts, { digest: await digestOf(facts.data), data: undefined });
  return found;
}

export function hasChecksums(data: Buffer, { checksums, sectorSize }: RangeFacts): boolean {
  return call('hasChecksums', { data, checksums: Buffer.from(checksums, 'hex'), sectorSize });
}

/** A range with what belongs there. */
export interface PatchPiece extends Gap, Pick<RangeFacts, 'size' | 'modified' | 'capability'> {
  data: Buffer;
  /** The identity of a subvolume at the receiver that has the same data at the same place. */
  sharedWith?: string | undefined;
}

/** Splits a time that is given as seconds with up to nine decimals. */
export function splitTime(time: string): { seconds: string; nanoseconds: number } {
  const [seconds = '', fraction = ''] = time.split('.');
  return { seconds, nanoseconds: Number(fraction.padEnd(9, '0')) };
}

// The parts of a patch. See native/salvage/patch.h.

export const patchStart = (identity: string, ctransid: bigint, version: number): Buffer =>
  call('patchStart', { identity: uuidBytes(identity), ctransid, version });

export function patchPiece(piece: PatchPiece, version: number): Buffer {
  const { modified, capability, sharedWith } = piece;
  return call('patchPiece', {
    ...piece,
    path: rawBytes(piece.path),
    ...splitTime(modified),
    capability: capability && Buffer.from(capability, 'hex'),
    ...(sharedWith && { sharedWith: uuidBytes(sharedWith), data: undefined }),
    version,
  });
}

export const patchEnd = (version: number): Buffer => call('patchEnd', { version });
