import { closeSync } from 'node:fs';
import { asError, failureOf, SnapferryError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import type { SourceLeg } from '../../hosts/carry.js';
import { type Copied, type CopySpec, copyBytes } from '../../native/recovery.js';
import { makePipe } from '../../native/system.js';
import type { Codec } from './codec.js';
import { type Filter, startPipeline } from './filters.js';
import type { Archive } from './inventory/archive.js';
import type { StoredFile } from './manifest.js';
import type { Store } from './store.js';

/** Reads a stored file to its end. */
export async function download(
  store: Store,
  { file, sha256 }: StoredFile,
  how: Omit<CopySpec, 'from'>,
  signal: AbortSignal,
): Promise<Copied> {
  const link = await store.download(file, signal, how.pastDamage);
  const copied = await copyBytes({ ...how, from: link.fd, sha256: sha256 !== undefined }, signal).catch(
    async (thrown) => {
      await link.abort();
      throw thrown;
    },
  );
  await link.finish();
  return copied;
}

/** Copies a stored file to `to`, if given. Returns whether it matches its checksum. */
async function fetch(
  store: Store,
  stored: StoredFile,
  to: number | undefined,
  signal: AbortSignal,
  pastDamage = false,
): Promise<boolean> {
  const { digest } = await download(store, stored, { to, pastDamage }, signal);
  return stored.sha256 === undefined || digest === stored.sha256;
}

/** Reads every file of an archive, and returns those that are damaged. */
export async function findDamagedFiles(
  store: Store,
  archive: Pick<Archive, 'parts' | 'defects'>,
  signal: AbortSignal,
): Promise<Archive['defects']> {
  const defects = [...archive.defects];
  for (const stored of archive.parts.flat().filter(({ file }) => !defects.some((defect) => defect.file === file))) {
    const problem = await fetch(store, stored, undefined, signal).then(
      (matches) => (matches ? undefined : 'it does not match its SHA-256'),
      (thrown) => (asError(thrown).errno === 'EIO' ? 'its data cannot be read' : Promise.reject(thrown)),
    );
    if (problem) defects.push({ file: stored.file, problem });
  }
  return defects;
}

export function damagedError(defects: Archive['defects']): SnapferryError {
  return new SnapferryError(
    'DAMAGED',
    defects.map(({ file, problem }) => `the archive file ${quote(file)} is damaged: ${problem}`).join('\n'),
  );
}

/** So that a copy goes on without that archive, as after a snapshot with bad blocks. */
export function asUnreadable(error: SnapferryError): SnapferryError {
  const isDamage = ['DAMAGED', 'STREAM_CORRUPT', 'STREAM_TRUNCATED'].includes(error.code) || error.errno === 'EIO';
  return isDamage ? new SnapferryError('UNREADABLE', error.message, error) : error;
}

async function decodePart(
  store: Store,
  files: readonly StoredFile[],
  filters: readonly Filter[],
  into: number,
  signal: AbortSignal,
  pastDamage: boolean,
): Promise<void> {
  const pipeline = startPipeline(filters, signal, into);
  const ours = await failureOf(async () => {
    for (const stored of files) {
      if (!(await fetch(store, stored, pipeline.input, signal, pastDamage)))
        throw damagedError([{ file: stored.file, problem: 'it does not match its SHA-256' }]);
    }
  });
  closeSync(pipeline.input);
  const theirs = await pipeline.failure();
  const failure = ours && ours.errno !== 'EPIPE' && theirs?.code !== 'FORBIDDEN' ? ours : (theirs ?? ours);
  if (failure) throw failure;
}

export type ArchiveStream = SourceLeg & { spec: { fd: number } };

/** The archive's stream, decoded. To `salvage` it goes on with the next part after one that is damaged or missing. */
export async function openArchive(
  store: Store,
  archive: Archive,
  codec: Codec,
  signal: AbortSignal,
  salvage = false,
): Promise<ArchiveStream> {
  const filters = await codec.decoders(archive.encodings, salvage);
  const pipe = makePipe('read');
  const defectsOf = (files: readonly StoredFile[]): Archive['defects'] =>
    archive.defects.filter((defect) => files.some(({ file }) => file === defect.file));
  const feeding = failureOf(async () => {
    for (const files of archive.parts) {
      const failure = await failureOf(() => decodePart(store, files, filters, pipe.write, signal, salvage));
      // A wrong key is no damage.
      const isDamaged = async (): Promise<boolean> =>
        (await findDamagedFiles(store, { parts: [files], defects: defectsOf(files) }, signal)).length > 0;
      const mayGoOn = salvage && failure?.errno !== 'EPIPE' && failure?.code !== 'FORBIDDEN';
      if (failure && !(mayGoOn && (await isDamaged()))) throw failure;
    }
  }).finally(() => closeSync(pipe.write));
  const finish: SourceLeg['finish'] = async (failure, abandoned) => {
    closeSync(pipe.read);
    const own = await feeding;
    if (abandoned || signal.aborted || !(own ?? failure)) return;
    if (own && ['DAMAGED', 'MISSING_PROGRAM', 'COLD_STORAGE', 'FORBIDDEN'].includes(own.code)) throw own;
    if (salvage) throw own ?? failure;
    // A decoder trips over damage before the end of the file shows it.
    const hasChecksums = archive.parts.flat().some(({ sha256 }) => sha256 !== undefined);
    const defects = hasChecksums ? await findDamagedFiles(store, archive, signal) : archive.defects;
    if (defects.length > 0) throw damagedError(defects);
    throw own && own.errno !== 'EPIPE' ? own : failure;
  };
  return { spec: { fd: pipe.read, resync: salvage }, finish };
}
