import { randomUUID } from 'node:crypto';
import { asError, SnapferryError, unlessInterrupted, usageError } from '../../base/errors.js';
import { isRecord, parseJson } from '../../base/state-file.js';
import { listSome, quote } from '../../base/text.js';
import type { Receipt, SinkLeg } from '../../hosts/carry.js';
import type { Connections } from '../../hosts/connections.js';
import { ARCHIVES_IDENTITY, type Lock } from '../../hosts/host.js';
import { acquire } from '../../hosts/locks.js';
import type { StreamFormat } from '../../native/transfer.js';
import { lineageOfStream } from '../../plan/identity.js';
import type { TargetConfig } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import { placesInChains } from '../../plan/order.js';
import type { Sizes, SpaceInfo } from '../../plan/space.js';
import type { Backup, Snapshot } from '../../plan/transfers.js';
import type { Delivery, Target, TargetSite, Verification } from '../target.js';
import { Codec, compressionOf, encryptionOf } from './codec.js';
import { type ArchiveStream, findDamagedFiles, openArchive } from './download.js';
import { type Archive, type Defect, filesOf } from './inventory/archive.js';
import { completeInventory } from './inventory/inventory.js';
import { sizesOfArchives } from './inventory/sizes.js';
import { type ListOwn, type Place, survey, surveyBesideWriters } from './inventory/survey.js';
import { PrivateFolder } from './private-folder.js';
import { rebuildManifest } from './rebuild.js';
import { finishRemovals, Remover } from './removal.js';
import type { Store } from './store.js';
import { Upload } from './upload/upload.js';

/** Send streams kept as files, on storage that is not btrfs. */
export class ArchiveTarget implements Target {
  readonly label: string;
  readonly isChained = true;
  /** Makes a listing ask the streams for the UUIDs that btrfs-backup-ng's side files lack. */
  identifiesAll = false;
  private readonly place: Place;
  private readonly records: PrivateFolder;
  private readonly remover: Remover;
  private archives = new Map<string, Archive>();
  private lock: Lock | undefined;
  private recipients: string[] | undefined;
  private lastUpload: Upload | undefined;
  private hasWarnedOfPlain = false;

  constructor(
    private readonly store: Store,
    private readonly config: TargetConfig,
    private readonly connections: Connections,
  ) {
    const { context } = connections;
    this.label = locationText(config.location);
    this.place = { store, label: this.label, codec: new Codec(config.archive, context), context };
    this.records = new PrivateFolder(store, this.place.codec);
    this.remover = new Remover(store);
  }

  /** A store has no filesystem UUID to go by, so it gets one of its own on first use. */
  private async identity(): Promise<string | undefined> {
    const [text] = await this.readRecords([ARCHIVES_IDENTITY]).catch(async (thrown) => {
      // An earlier release wrote it in the cold class, and got no further.
      if (asError(thrown).code === 'COLD_STORAGE' && (await this.listRecords()).length === 1) return [];
      throw thrown;
    });
    const data = parseJson(text ?? '');
    return isRecord(data) && typeof data.uuid === 'string' ? data.uuid : undefined;
  }

  async inspect(): Promise<TargetSite> {
    const site = await this.store.site();
    return { ...site, identity: site.exists ? await this.identity() : undefined };
  }

  async open(wait: boolean): Promise<string> {
    const { codec, context } = this.place;
    await codec.encoding();
    let identity: string | undefined;
    this.lock = await this.connections.locks.share(this.label, async () => {
      await this.store.prepare();
      const lock = await acquire(() => this.store.tryLock(), quote(this.label), wait, context);
      try {
        identity = await this.identity();
        if (!identity)
          await this.writeRecord(ARCHIVES_IDENTITY, `${JSON.stringify({ version: 1, uuid: randomUUID() })}\n`);
        await finishRemovals(this.store, await this.records.listStored(), context.log);
        return lock;
      } catch (thrown) {
        await lock.release();
        throw thrown;
      }
    });
    return identity ?? (await this.identity()) ?? '';
  }

  async close(): Promise<void> {
    await this.lock?.release();
    this.lock = undefined;
  }

  folders = (): Promise<string[]> => this.store.folders();
  listRecords = (): Promise<string[]> => this.records.list();
  readRecords: Target['readRecords'] = (names, asStored) => this.records.read(names, asStored);
  writeRecord: Target['writeRecord'] = (name, text) => this.records.write(name, text);
  removeRecords: Target['removeRecords'] = (names, unflushed) => this.records.remove(names, unflushed);
  sideTexts = async (names: string[]): Promise<(string | undefined)[]> =>
    names.map((name) => this.archives.get(name)?.manifest?.side_text);

  async backups(): Promise<Backup[]> {
    // A reader may have to do without the private folder. After a lost link, though, an unfinished part would pass for an archive.
    const listOwn: ListOwn = () => this.records.listStored().catch(unlessInterrupted([]));
    const found = await (this.lock ? survey : surveyBesideWriters)(this.place, listOwn);
    const { archives, strays } = await completeInventory(this.place, found, this.identifiesAll);
    this.archives = new Map(archives.map((archive) => [archive.name, archive]));
    const places = placesInChains(archives);
    const backups = archives.map(
      ({ name, uuid, ctransid, needs, defects, manifest, manifestFile, loss, headFailure, ofSnapper }): Backup => ({
        name,
        time: Date.parse(manifest?.time ?? '') || undefined,
        lineage: { ...lineageOfStream(uuid ?? null, ctransid), readOnly: defects.length === 0 && !loss },
        needs,
        hasUnknownNeeds: headFailure !== undefined,
        chain: places.get(name),
        isForeign: manifestFile === undefined,
        ofSnapper,
      }),
    );
    return [
      ...backups,
      ...strays.map((name) => ({ name, time: undefined, lineage: { ...lineageOfStream(null, 0n), readOnly: false } })),
    ];
  }

  streamFormat = async (offered: StreamFormat): Promise<StreamFormat> => offered;
  verification = async (): Promise<Verification> => 'stored-bytes';

  /** If encrypting does not work, `open` says so. */
  async prepareToPlan(): Promise<void> {
    this.recipients = (await this.place.codec.encoding().catch(() => undefined))?.recipients;
  }

  /** Each key that opens a new archive must open its whole chain. Earlier releases did not note their recipients. */
  private isForSameKeys({ name }: Backup): boolean {
    const archive = this.archives.get(name);
    if (!archive) return true;
    const theirs = archive.manifest?.recipients;
    const hasAll = !theirs || (this.recipients ?? []).every((each) => theirs.includes(each));
    return encryptionOf(archive) === this.config.archive.encrypt?.tool && hasAll;
  }

  mayBuildOn(parent: Backup, named: (name: string) => Backup | undefined, snapshot: Snapshot): boolean {
    const { fullEvery, fullAfterSeconds } = this.config.archive;
    let link: Backup | undefined = parent;
    // A chain with a link that is missing, damaged or another tool's is not made longer.
    for (let incrementals = 0; link?.lineage.readOnly && !link.isForeign && incrementals < fullEvery; incrementals++) {
      if (!this.isForSameKeys(link)) return false;
      if (link.needs === undefined)
        return fullAfterSeconds === 0 || snapshot.time - (link.time ?? 0) < fullAfterSeconds * 1000;
      link = named(link.needs);
    }
    return false;
  }

  receive(delivery: Delivery, signal: AbortSignal): Promise<SinkLeg> {
    if (delivery.replace) return this.replace(this.archiveOf(delivery.snapshot), delivery, signal);
    this.lastUpload = new Upload(this.store, delivery, signal);
    return this.lastUpload.start(this.place.codec);
  }

  lastAttemptGotFurther = (): boolean => this.lastUpload?.gotFurther === true;

  /** An archive that is made anew is compressed as it was, and never loses its encryption. */
  private async replace(archive: Archive, delivery: Delivery, signal: AbortSignal): Promise<SinkLeg> {
    const { name, manifestFile } = archive;
    const { codec, context } = this.place;
    if (!manifestFile) throw new SnapferryError('UNSUPPORTED', `${quote(name)} is another tool's archive`);
    const tool = encryptionOf(archive);
    if (tool && !codec.settings.encrypt)
      throw usageError(`${quote(name)} is encrypted, so --${tool}-recipient is needed`);
    const upload = new Upload(this.store, delivery, signal, { manifestFile, files: filesOf(archive) });
    return upload.start(new Codec({ ...codec.settings, compress: compressionOf(archive) }, context));
  }

  /** Takes an archive of another store as it is stored there, which needs no key. */
  async receiveAsStored(
    from: ArchiveTarget,
    backup: Pick<Backup, 'name'>,
    delivery: Delivery,
    signal: AbortSignal,
    onProgress?: (bytes: number) => void,
  ): Promise<Receipt> {
    const archive = from.archiveOf(backup);
    const { manifest } = archive;
    if (!manifest)
      throw usageError(
        `${quote(backup.name)} is encrypted by another tool, so --${encryptionOf(archive)}-recipient is needed`,
      );
    this.lastUpload = new Upload(this.store, delivery, signal);
    return this.lastUpload.copy(from.store, manifest, onProgress);
  }

  archiveOf({ name }: Pick<Backup, 'name'>): Archive {
    const archive = this.archives.get(name);
    if (!archive) throw new SnapferryError('NOT_FOUND', `${quote(this.label)} has no archive ${quote(name)}`);
    return archive;
  }

  /** False once a prune has taken it, which can happen while it is read. */
  async stillHas({ name }: Pick<Backup, 'name'>): Promise<boolean> {
    const archive = this.archiveOf({ name });
    const file = (archive.manifest ? archive.manifestFile : filesOf(archive).at(-1)) ?? '';
    return (await this.store.list('', file)).has(file);
  }

  /** Whoever can write to the store can put an archive there that is not encrypted, and needs no key for that. */
  isUnexpectedlyPlain(backup: Pick<Backup, 'name'>): boolean {
    return Boolean(this.config.archive.ageIdentities?.length) && !encryptionOf(this.archiveOf(backup));
  }

  /** Warns only once. */
  warnOfPlain(backups: readonly Pick<Backup, 'name'>[], warn: (message: string) => void): void {
    const names = backups.filter((backup) => this.isUnexpectedlyPlain(backup)).map(({ name }) => quote(name));
    if (names.length === 0 || this.hasWarnedOfPlain) return;
    this.hasWarnedOfPlain = true;
    const verb = names.length === 1 ? 'is' : 'are';
    warn(`${listSome(names, 3)} in ${quote(this.label)} ${verb} not encrypted, although an identity was given`);
  }

  /** The stream of one archive, decoded. */
  async send(backup: Pick<Backup, 'name'>, signal: AbortSignal, salvage = false): Promise<ArchiveStream> {
    const { codec, context } = this.place;
    this.warnOfPlain([backup], (message) => context.log.warning(message));
    return openArchive(this.store, this.archiveOf(backup), codec, signal, salvage);
  }

  /** Throws if any of these archives lies in a cold storage class, and names all their files. */
  async requireThawed(backups: readonly Pick<Backup, 'name'>[]): Promise<void> {
    const files = new Set(backups.flatMap((backup) => filesOf(this.archiveOf(backup))));
    if (files.size > 0) await this.store.requireThawed?.([...files]);
  }

  /** With `part`, it reads only that one. */
  findDamage(backup: Backup, signal: AbortSignal, part?: number): Promise<Defect[]> {
    const { parts, defects } = this.archiveOf(backup);
    return findDamagedFiles(
      this.store,
      { parts: part === undefined ? parts : parts.slice(part, part + 1), defects },
      signal,
    );
  }

  rebuildManifest = (backup: Backup & { time: number }, dryRun: boolean): Promise<void> =>
    rebuildManifest(this.place, this.archiveOf(backup), { time: backup.time, dryRun });

  /** One that has arrived since the store was read is not known yet. */
  async remove(backup: Backup): Promise<void> {
    if (!this.archives.has(backup.name)) await this.backups();
    await this.remover.remove(this.archiveOf(backup));
  }

  checkpoints = async (): Promise<never[]> => [];
  removeCheckpoint = async (): Promise<void> => {};
  mayDelete = async (): Promise<boolean> => true;
  awaitDeletions = async (): Promise<void> => {};
  sizes = async (names: string[]): Promise<Sizes> => ({
    each: sizesOfArchives(names, this.archives, await this.store.list('')),
  });
  space = (): Promise<SpaceInfo | undefined> => this.store.space();
}
