import { closeSync } from 'node:fs';
import { SILENT } from '../../base/context.js';
import { asError, failureOf, isInterruption, SnapferryError } from '../../base/errors.js';
import { asFileName } from '../../base/paths.js';
import { isRecord, parseJson, readState, stateText } from '../../base/state-file.js';
import { quote } from '../../base/text.js';
import type { Receipt, SinkLeg } from '../../hosts/carry.js';
import { PRIVATE_FOLDER, stallMs } from '../../hosts/host.js';
import { type Copied, copyBytes } from '../../native/recovery.js';
import { makePipe } from '../../native/system.js';
import { identityOf } from '../../plan/identity.js';
import type { ArchiveSettings } from '../../plan/job.js';
import type { Delivery } from '../target.js';
import { damagedError, download, findDamagedFiles } from './download.js';
import { encoders, startPipeline } from './filters.js';
import { MANIFEST, type Manifest, manifestName, partName, type StoredFile } from './manifest.js';
import type { Store } from './store.js';

interface Part {
  /** Of the stream, before it was encoded. */
  plain: Pick<Copied, 'bytes' | 'digest'>;
  size: number;
  sha256: string;
}

/** What an unfinished upload has stored so far. A series has at most one. */
interface Journal {
  version: 1;
  /** Everything that decides what the parts hold. */
  recipe: string;
  parts: Part[];
  /** The visible names that the parts are being given or that they replace, and the manifest that tells which stay. */
  publishing?: { files: string[]; manifest: string };
}

export const JOURNAL_SUFFIX = '.upload.json';

export function parseJournal(text: string | undefined): Journal | undefined {
  const data = parseJson(text ?? '');
  return isRecord(data) && data.version === 1 && Array.isArray(data.parts) ? (data as unknown as Journal) : undefined;
}

/** Writes one stream to a store in parts. They wait in the private folder until all are there. */
export class Upload {
  private readonly encoding: ReturnType<typeof encoders>;
  private readonly journal: Journal;
  private readonly journalName: string;
  private resumedBytes = 0;
  private wireBytes = 0;

  constructor(
    private readonly store: Store,
    private readonly settings: ArchiveSettings,
    private readonly delivery: Delivery,
    private readonly signal: AbortSignal,
    /** That of a damaged archive of the same snapshot. Writing the new manifest swaps the two in one step. */
    private readonly replaced?: Manifest,
  ) {
    const { snapshot, parent, format, checkpoints } = delivery;
    const { compress, encrypt, partBytes } = settings;
    this.encoding = encoders(settings);
    const recipe = JSON.stringify([
      identityOf(snapshot.lineage),
      parent && identityOf(parent.snapshot.lineage),
      format,
      compress,
      encrypt,
      partBytes,
    ]);
    this.journal = { version: 1, recipe, parts: [] };
    this.journalName = `${PRIVATE_FOLDER}/${checkpoints.series}${JOURNAL_SUFFIX}`;
  }

  private stagedName(index: number): string {
    return `${PRIVATE_FOLDER}/${this.delivery.checkpoints.series}.part-${index}`;
  }

  private async stagedSizes(): Promise<Map<string, number>> {
    const sizes = await this.store.list(PRIVATE_FOLDER, `${this.delivery.checkpoints.series}.`);
    return new Map([...sizes].map(([name, size]) => [`${PRIVATE_FOLDER}/${name}`, size]));
  }

  private async removeUnclaimed({ files, manifest }: NonNullable<Journal['publishing']>): Promise<void> {
    const [text] = (await this.store.list('')).has(manifest) ? await this.store.read([manifest]) : [];
    const claimed =
      text === undefined ? [] : readState(MANIFEST, text, manifest, SILENT)?.parts.map(({ file }) => file);
    if (claimed) await this.store.remove(files.filter((file) => !claimed.includes(file)));
  }

  /** The parts of an earlier try that can be kept. All else that it left is removed. */
  private async recover(): Promise<Part[]> {
    const staged = await this.stagedSizes();
    const [text] = staged.has(this.journalName) ? await this.store.read([this.journalName]) : [];
    const earlier = parseJournal(text);
    if (earlier?.publishing) await this.removeUnclaimed(earlier.publishing);
    const usable = earlier?.recipe === this.journal.recipe && !earlier.publishing;
    if (usable && earlier.parts.every(({ size }, index) => staged.get(this.stagedName(index)) === size))
      return earlier.parts;
    await this.store.remove([...staged.keys()]);
    return [];
  }

  private async storePart(from: number): Promise<{ part: Part; atEnd: boolean }> {
    const { signal, delivery } = this;
    const link = await this.store.upload(this.stagedName(this.journal.parts.length), signal);
    const pipeline = startPipeline(this.encoding.filters, signal);
    const limits = { bytesPerSecond: delivery.link.bytesPerSecond };
    const [plain, stored] = await Promise.allSettled([
      copyBytes({ from, to: pipeline.input, limit: this.settings.partBytes }, signal).finally(() =>
        closeSync(pipeline.input),
      ),
      copyBytes(
        { from: pipeline.output, to: link.fd, sha256: true, ...limits, writeTimeoutMs: stallMs(delivery.link) },
        signal,
      ).finally(() => closeSync(pipeline.output)),
    ]);
    const filterFailure = await pipeline.failure();
    if (plain.status === 'fulfilled' && stored.status === 'fulfilled' && !filterFailure) {
      await link.finish();
      this.wireBytes += stored.value.bytes;
      const { atEnd, bytes, digest } = plain.value;
      return { part: { plain: { bytes, digest }, size: stored.value.bytes, sha256: stored.value.digest }, atEnd };
    }
    const storeFailure = await failureOf(() => link.abort());
    // A failure downstream breaks every pipe before it.
    if (stored.status === 'rejected') throw storeFailure ?? stored.reason;
    throw filterFailure ?? (plain.status === 'rejected' && plain.reason);
  }

  private async storeAll(from: number, earlier: readonly Part[]): Promise<void> {
    const { parts } = this.journal;
    for (const part of earlier) {
      const again = await copyBytes({ from, limit: part.plain.bytes }, this.signal);
      if (again.digest !== part.plain.digest || again.atEnd) {
        throw new SnapferryError(
          'STREAM_CHANGED',
          'the stream is no longer the one that the uploaded parts were made from',
        );
      }
      parts.push(part);
      this.resumedBytes += part.plain.bytes;
    }
    for (;;) {
      const { part, atEnd } = await this.storePart(from);
      parts.push(part);
      // A last part may be one that was cut short, so it is never one to resume after.
      if (atEnd) return;
      await this.store.write(this.journalName, JSON.stringify(this.journal));
    }
  }

  private async readBack(): Promise<void> {
    const parts = this.journal.parts.map(({ size, sha256 }, index) => [{ file: this.stagedName(index), size, sha256 }]);
    const defects = await findDamagedFiles(this.store, { parts, defects: [] }, this.signal);
    if (defects.length > 0) throw damagedError(defects);
  }

  /** `original` describes the parts, if they were copied as they are stored. */
  private async publish(original?: Manifest): Promise<void> {
    const encodings = original?.encodings ?? this.encoding.endings;
    const { snapshot, parent, format, sideFile } = this.delivery;
    const { parts } = this.journal;
    const staged = await this.stagedSizes();
    const old = this.replaced?.parts.map(({ file }) => file) ?? [];
    const isTaken = old.some((file) => file.startsWith(`${asFileName(snapshot.name)}.btrfs`));
    const stem = isTaken ? `${snapshot.name}.anew` : snapshot.name;
    const stored = parts.map(({ size, sha256 }, index) => {
      if (staged.get(this.stagedName(index)) !== size)
        throw new SnapferryError('INCOMPLETE', `the store does not have all of ${quote(this.stagedName(index))}`);
      return { file: partName(stem, encodings, index, parts.length), size, sha256 };
    });
    const manifest: Manifest = {
      name: snapshot.name,
      time: new Date(snapshot.time).toISOString(),
      uuid: identityOf(snapshot.lineage),
      ctransid: String(snapshot.lineage.receivedUuid ? snapshot.lineage.stransid : snapshot.lineage.ctransid),
      parent: parent?.copies[0]?.name ?? null,
      parent_uuid: parent ? identityOf(parent.snapshot.lineage) : null,
      stream_version: original?.stream_version ?? format.version,
      stream_bytes: original?.stream_bytes ?? parts.reduce((sum, { plain }) => sum + plain.bytes, 0),
      encodings,
      size: parts.reduce((sum, { size }) => sum + size, 0),
      parts: stored,
      side_text: sideFile?.text,
    };
    const files = stored.map(({ file }) => file);
    const publishing = { files: [...files, ...old], manifest: manifestName(snapshot.name) };
    const present = await this.store.list('', asFileName(snapshot.name));
    const taken = [...files, ...(this.replaced ? [] : [publishing.manifest])].find((file) => present.has(file));
    if (taken) throw new SnapferryError('NAME_TAKEN', `${quote(taken)} already exists at the destination`);
    await this.store.write(this.journalName, JSON.stringify({ ...this.journal, publishing }));
    await this.store.move(files.map((file, index) => [this.stagedName(index), file]));
    await this.store.write(publishing.manifest, stateText(MANIFEST, manifest));
    if (old.length > 0) await this.store.remove(old);
    await this.store.remove([this.journalName]);
  }

  /** After an interruption the parts in the journal stay for the next try. */
  private async cleanUpAfter(failure: SnapferryError): Promise<void> {
    const [text] = await this.store.read([this.journalName]);
    const journal = parseJournal(text);
    if (journal?.publishing) return;
    // Once a run is told to stop, the first failure seen may be that of a filter which got the same signal.
    const interrupted = this.signal.aborted || isInterruption(failure);
    const kept =
      journal && interrupted ? [this.journalName, ...journal.parts.map((_part, index) => this.stagedName(index))] : [];
    await this.store.remove([...(await this.stagedSizes()).keys()].filter((name) => !kept.includes(name)));
  }

  private async copyPart(from: Store, stored: StoredFile): Promise<Part> {
    const { signal, delivery } = this;
    const link = await this.store.upload(this.stagedName(this.journal.parts.length), signal);
    const limits = { bytesPerSecond: delivery.link.bytesPerSecond, writeTimeoutMs: stallMs(delivery.link) };
    const { bytes, digest } = await download(from, stored, { to: link.fd, ...limits }, signal).catch(async (thrown) => {
      throw (await failureOf(() => link.abort())) ?? thrown;
    });
    await link.finish();
    if (digest !== stored.sha256) throw damagedError([{ file: stored.file, problem: 'it does not match its SHA-256' }]);
    this.wireBytes += bytes;
    return { plain: { bytes: 0, digest: '' }, size: bytes, sha256: digest };
  }

  /** In place of a stream: the parts of an archive in another store, byte for byte. */
  async copy(from: Store, original: Manifest, onProgress?: (bytes: number) => void): Promise<Receipt> {
    const { journal } = this;
    const size = original.parts.reduce((sum, part) => sum + (part.size ?? 0), 0);
    const asStream = (bytes: number): number => Math.round((original.stream_bytes * bytes) / Math.max(size, 1));
    journal.recipe = JSON.stringify(original.parts);
    journal.parts = await this.recover();
    const resumed = journal.parts.reduce((sum, part) => sum + part.size, 0);
    try {
      for (const stored of original.parts.slice(journal.parts.length)) {
        journal.parts.push(await this.copyPart(from, stored));
        await this.store.write(this.journalName, JSON.stringify(journal));
        onProgress?.(asStream(resumed + this.wireBytes));
      }
      if (this.delivery.verify) await this.readBack();
      await this.publish(original);
      return { skippedXattrCount: 0, skippedXattrs: [], resumedBytes: asStream(resumed), wireBytes: this.wireBytes };
    } catch (thrown) {
      await failureOf(() => this.cleanUpAfter(asError(thrown)));
      throw thrown;
    }
  }

  async start(): Promise<SinkLeg> {
    const earlier = await this.recover();
    const pipe = makePipe('both');
    const storing = failureOf(() => this.storeAll(pipe.read, earlier)).finally(() => closeSync(pipe.read));
    const finish: SinkLeg['finish'] = async (result, sourceFailure): Promise<Receipt> => {
      closeSync(pipe.write);
      const own = await storing;
      try {
        // A stream that ends early also looks changed.
        const failure = result.failure ? (own ?? result.failure) : (sourceFailure ?? own);
        if (failure) throw failure;
        if (this.delivery.verify) await this.readBack();
        await this.publish();
        return { ...result, resumedBytes: this.resumedBytes, wireBytes: this.wireBytes };
      } catch (thrown) {
        await failureOf(() => this.cleanUpAfter(asError(thrown)));
        throw thrown;
      }
    };
    return { spec: { fd: pipe.write }, finish };
  }
}
