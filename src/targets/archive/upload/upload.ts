import { closeSync } from 'node:fs';
import { asError, failureOf, isInterruption, SnapferryError } from '../../../base/errors.js';
import { MIB } from '../../../base/units.js';
import type { Receipt, SinkLeg } from '../../../hosts/carry.js';
import { stallMs } from '../../../hosts/host.js';
import { copyBytes } from '../../../native/recovery.js';
import { makePipe } from '../../../native/system.js';
import { identityOf } from '../../../plan/identity.js';
import type { Delivery } from '../../target.js';
import type { Codec } from '../codec.js';
import { damagedError, download, findDamagedFiles } from '../download.js';
import { type Filter, startPipeline } from '../filters.js';
import type { Manifest, StoredFile } from '../manifest.js';
import { MANIFEST_SUFFIX, spellingsOf } from '../names.js';
import type { Store } from '../store.js';
import { InPlace } from './in-place.js';
import type { Assignment, Part, Placement } from './placement.js';
import { Staged } from './staged.js';

/** Leaves room below 4 GiB for what compression and encryption can add. */
const LARGEST_PART_ON_FAT = 4000 * MIB;
const FAT_LIMIT = 4096 * MIB;

const isOnFat = async (store: Store): Promise<boolean> =>
  /^(vfat|msdos|msdosfs|fuse\.fusefat)$/.test((await store.filesystemType?.()) ?? '');

type Content = Pick<Manifest, 'encodings' | 'recipients' | 'stream_version' | 'stream_bytes'>;

/** Writes one archive to a store, in parts. */
export class Upload {
  private placement!: Placement;
  private parts: Part[] = [];
  private wireBytes = 0;
  /** Whether it has added a part that a further try can keep. */
  gotFurther = false;

  constructor(
    private readonly store: Store,
    private readonly delivery: Delivery,
    private readonly signal: AbortSignal,
    private readonly replaced?: Assignment['replaced'],
  ) {}

  /** Returns the parts of an earlier try that can be kept. */
  private async place(recipe: unknown, { encodings, recipients }: Omit<Content, `stream_${string}`>): Promise<Part[]> {
    const { store, replaced } = this;
    const { snapshot, checkpoints } = this.delivery;
    const { name } = snapshot;
    const spellings = replaced ? [replaced.manifestFile.slice(0, -MANIFEST_SUFFIX.length)] : spellingsOf(name);
    const what = { name, spellings, series: checkpoints.series, encodings, replaced };
    const assignment = { ...what, recipe: JSON.stringify(recipe), recipients };
    const staged = new Staged(store, assignment);
    // What an earlier release began is finished in its way.
    const isStaged = !store.writesInPlace || (await staged.earlierParts()).length > 0;
    this.placement = isStaged ? staged : new InPlace(store, assignment);
    return this.placement.recover();
  }

  private async note(): Promise<void> {
    await this.placement.note(this.parts);
    this.gotFurther = true;
  }

  private async storePart(from: number, filters: Filter[], limit: number): Promise<Part & { atEnd: boolean }> {
    const { signal, delivery } = this;
    const link = await this.store.upload(this.placement.fileOf(this.parts.length), signal);
    const pipeline = startPipeline(filters, signal);
    const limits = { bytesPerSecond: delivery.link.bytesPerSecond, writeTimeoutMs: stallMs(delivery.link) };
    const [plain, stored] = await Promise.allSettled([
      copyBytes({ from, to: pipeline.input, limit }, signal).finally(() => closeSync(pipeline.input)),
      copyBytes({ from: pipeline.output, to: link.fd, sha256: true, ...limits }, signal).finally(() =>
        closeSync(pipeline.output),
      ),
    ]);
    const filterFailure = await pipeline.failure();
    if (plain.status === 'fulfilled' && stored.status === 'fulfilled' && !filterFailure) {
      await link.finish();
      this.wireBytes += stored.value.bytes;
      const { atEnd, bytes, digest } = plain.value;
      return { plain: { bytes, digest }, size: stored.value.bytes, sha256: stored.value.digest, atEnd };
    }
    const storeFailure = await failureOf(() => link.abort());
    // A failure downstream breaks every pipe before it.
    if (stored.status === 'rejected') throw storeFailure ?? stored.reason;
    throw filterFailure ?? (plain.status === 'rejected' && plain.reason);
  }

  private async storeAll(from: number, earlier: readonly Part[], filters: Filter[], partBytes: number): Promise<void> {
    for (const part of earlier) {
      const again = await copyBytes({ from, limit: part.plain.bytes }, this.signal);
      if (again.digest !== part.plain.digest || again.atEnd) {
        throw new SnapferryError(
          'STREAM_CHANGED',
          'the stream is no longer the one that the uploaded parts were made from',
        );
      }
      this.parts.push(part);
    }
    for (;;) {
      const { atEnd, ...part } = await this.storePart(from, filters, partBytes);
      this.parts.push(part);
      // A last part may be one that was cut short, so it is never one to resume after.
      if (atEnd) return;
      await this.note();
    }
  }

  /** Returns why the parts cannot be read back, if so. */
  private async readBack(): Promise<string | undefined> {
    const parts = this.parts.map(({ size, sha256 }, index) => [{ file: this.placement.fileOf(index), size, sha256 }]);
    try {
      const defects = await findDamagedFiles(this.store, { parts, defects: [] }, this.signal);
      if (defects.length > 0) throw damagedError(defects);
      return undefined;
    } catch (thrown) {
      const { code } = asError(thrown);
      if (code === 'COLD_STORAGE') return 'its parts are in a cold storage class';
      if (code === 'FORBIDDEN' && this.store.writesInPlace) return 'the key may not read its parts';
      throw thrown;
    }
  }

  private async publish(content: Content): Promise<Pick<Receipt, 'wireBytes' | 'notReadBack'>> {
    const { snapshot, parent, sideFile, verify } = this.delivery;
    const { parts, wireBytes } = this;
    const notReadBack = verify ? await this.readBack() : undefined;
    await this.placement.publish(parts, (files) => ({
      name: snapshot.name,
      time: new Date(snapshot.time).toISOString(),
      uuid: identityOf(snapshot.lineage),
      ctransid: String(snapshot.lineage.receivedUuid ? snapshot.lineage.stransid : snapshot.lineage.ctransid),
      parent: parent?.copies[0]?.name ?? null,
      parent_uuid: parent ? identityOf(parent.snapshot.lineage) : null,
      stream_version: content.stream_version,
      stream_bytes: content.stream_bytes,
      encodings: content.encodings,
      recipients: content.recipients,
      size: parts.reduce((sum, { size }) => sum + size, 0),
      parts: parts.map(({ size, sha256 }, index) => ({ file: files[index] ?? '', size, sha256 })),
      side_text: sideFile?.text,
    }));
    return { wireBytes, notReadBack };
  }

  /** The parts stay for the next try, unless they or the room that they take are what is wrong. */
  private async giveUp(thrown: unknown): Promise<never> {
    const failure = asError(thrown);
    const isOfStore = this.store.writesInPlace && ['FORBIDDEN', 'COMMAND_FAILED'].includes(failure.code);
    // Once a run is told to stop, the first failure seen may be that of a filter which got the same signal.
    await failureOf(() => this.placement.cleanUp(this.signal.aborted || isInterruption(failure) || isOfStore === true));
    if (failure.errno !== 'EFBIG' && !/file too large/i.test(failure.message)) throw failure;
    throw failure.withHint('The store takes no file of this size. Choose a smaller --part-size.');
  }

  private async copyPart(from: Store, stored: StoredFile): Promise<Part> {
    const { signal, delivery } = this;
    const link = await this.store.upload(this.placement.fileOf(this.parts.length), signal);
    const limits = { bytesPerSecond: delivery.link.bytesPerSecond, writeTimeoutMs: stallMs(delivery.link) };
    try {
      const { bytes, digest } = await download(from, stored, { to: link.fd, ...limits }, signal);
      if (digest !== stored.sha256)
        throw damagedError([{ file: stored.file, problem: 'it does not match its SHA-256' }]);
      this.wireBytes += bytes;
    } catch (thrown) {
      throw (await failureOf(() => link.abort())) ?? thrown;
    }
    await link.finish();
    return { plain: { bytes: 0, digest: '' }, size: stored.size ?? 0, sha256: stored.sha256 ?? '' };
  }

  /** In place of a stream: the parts of an archive in another store, byte for byte. */
  async copy(from: Store, original: Manifest, onProgress?: (bytes: number) => void): Promise<Receipt> {
    if (original.parts.some(({ size = 0 }) => size >= FAT_LIMIT) && (await isOnFat(this.store)))
      throw new SnapferryError('UNSUPPORTED', 'it has a part of 4 GiB or more, which FAT cannot hold', {
        hint: 'With an identity and a recipient, the copy is cut into parts anew.',
      });
    const size = original.parts.reduce((sum, part) => sum + (part.size ?? 0), 0);
    const asStream = (bytes: number): number => Math.round((original.stream_bytes * bytes) / Math.max(size, 1));
    this.parts = await this.place(original.parts, original);
    const resumed = this.parts.reduce((sum, part) => sum + part.size, 0);
    try {
      for (const stored of original.parts.slice(this.parts.length)) {
        this.parts.push(await this.copyPart(from, stored));
        await this.note();
        onProgress?.(asStream(resumed + this.wireBytes));
      }
      return {
        skippedXattrCount: 0,
        skippedXattrs: [],
        resumedBytes: asStream(resumed),
        ...(await this.publish(original)),
      };
    } catch (thrown) {
      return this.giveUp(thrown);
    }
  }

  async start(codec: Codec): Promise<SinkLeg> {
    const { snapshot, parent, format } = this.delivery;
    const { compress, encrypt, partBytes: wanted } = codec.settings;
    const partBytes = wanted > LARGEST_PART_ON_FAT && (await isOnFat(this.store)) ? LARGEST_PART_ON_FAT : wanted;
    const { filters, endings: encodings, recipients } = await codec.encoding();
    const identities = [identityOf(snapshot.lineage), parent && identityOf(parent.snapshot.lineage)];
    const earlier = await this.place([...identities, format, compress, encrypt, partBytes], { encodings, recipients });
    const streamBytesIn = (parts: readonly Part[]): number => parts.reduce((sum, { plain }) => sum + plain.bytes, 0);
    const pipe = makePipe('both');
    const storing = failureOf(() => this.storeAll(pipe.read, earlier, filters, partBytes)).finally(() =>
      closeSync(pipe.read),
    );
    const finish: SinkLeg['finish'] = async (result, sourceFailure): Promise<Receipt> => {
      closeSync(pipe.write);
      const own = await storing;
      try {
        // A stream that ends early also looks changed.
        const failure = result.failure ? (own ?? result.failure) : (sourceFailure ?? own);
        if (failure) throw failure;
        const stream = { stream_version: format.version, stream_bytes: streamBytesIn(this.parts) };
        const published = await this.publish({ encodings, recipients, ...stream });
        return { ...result, resumedBytes: streamBytesIn(earlier), ...published };
      } catch (thrown) {
        return this.giveUp(thrown);
      }
    };
    return { spec: { fd: pipe.write }, finish };
  }
}
