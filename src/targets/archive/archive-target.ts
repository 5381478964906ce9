import { randomUUID } from 'node:crypto';
import { mapLimited } from '../../base/async.js';
import { asError, SnapferryError, usageError } from '../../base/errors.js';
import { findProgram } from '../../base/process.js';
import { isRecord, parseJson, readState } from '../../base/state-file.js';
import { quote } from '../../base/text.js';
import type { Receipt, SinkLeg } from '../../hosts/carry.js';
import type { Connections } from '../../hosts/connections.js';
import { ARCHIVES_IDENTITY, type Lock, PRIVATE_FOLDER } from '../../hosts/host.js';
import { acquire } from '../../hosts/locks.js';
import type { StreamFormat } from '../../native/transfer.js';
import { lineageOfStream } from '../../plan/identity.js';
import { ARCHIVE_COMPRESSIONS, type ArchiveSettings, type TargetConfig } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import { placesInChains } from '../../plan/order.js';
import type { SpaceInfo } from '../../plan/space.js';
import type { Backup, Snapshot } from '../../plan/transfers.js';
import type { Delivery, Target, TargetSite, Verification } from '../target.js';
import { findDamagedFiles, openArchive } from './download.js';
import { decoder, encoders, encryptor, filterText, isEncryptedText } from './filters.js';
import { type Archive, encryptionOf, readInventory } from './inventory.js';
import { MANIFEST, manifestName } from './manifest.js';
import type { Store } from './store.js';
import { JOURNAL_SUFFIX, parseJournal, Upload } from './upload.js';

const REMOVING_SUFFIX = '.removing';

const recordName = (name: string): string => `${PRIVATE_FOLDER}/${name}`;
/** These name paths, which an encrypted archive must not give away. */
const namesFiles = (record: string): boolean => /^record-|\.(flags|skipped-xattrs)\.json$/.test(record);

/** An archive that is made anew is compressed as it was, and never loses its encryption. */
function settingsLike(archive: Archive, settings: ArchiveSettings): ArchiveSettings {
  const { name, encodings, manifest } = archive;
  if (!manifest) throw new SnapferryError('UNSUPPORTED', `${quote(name)} is another tool's archive`);
  const tool = encryptionOf(archive);
  if (tool && !settings.encrypt) throw usageError(`${quote(name)} is encrypted, so --${tool}-recipient is needed`);
  const compress = ARCHIVE_COMPRESSIONS.find(
    (each) => encoders({ ...settings, compress: each, encrypt: undefined }).endings[0] === encodings[0],
  );
  return { ...settings, compress: compress ?? 'none' };
}

/** Send streams kept as files, on storage that is not btrfs. */
export class ArchiveTarget implements Target {
  readonly label: string;
  readonly isChained = true;
  private archives = new Map<string, Archive>();
  private lock: Lock | undefined;

  constructor(
    private readonly store: Store,
    private readonly config: TargetConfig,
    private readonly connections: Connections,
  ) {
    this.label = locationText(config.location);
  }

  /** A store has no filesystem UUID to go by, so it gets one of its own on first use. */
  private async identity(): Promise<string | undefined> {
    const data = parseJson((await this.readRecords([ARCHIVES_IDENTITY]))[0] ?? '');
    return isRecord(data) && typeof data.uuid === 'string' ? data.uuid : undefined;
  }

  async inspect(): Promise<TargetSite> {
    const site = await this.store.site();
    return { ...site, identity: site.exists ? await this.identity() : undefined };
  }

  private async requireEncoders(): Promise<void> {
    const { archive } = this.config;
    for (const [program] of encoders(archive).filters) {
      if (!findProgram(program))
        throw new SnapferryError('MISSING_PROGRAM', `the program ${program} is needed, and is not installed`);
    }
    if (!archive.encrypt) return;
    await filterText(encryptor(archive.encrypt), '').catch((thrown) =>
      Promise.reject(asError(thrown).within('cannot encrypt, so nothing is written')),
    );
  }

  async open(wait: boolean): Promise<string> {
    await this.requireEncoders();
    this.lock = await this.connections.locks.share(this.label, async () => {
      await this.store.prepare();
      const lock = await acquire(() => this.store.tryLock(), quote(this.label), wait, this.connections.context);
      try {
        if (!(await this.identity()))
          await this.writeRecord(ARCHIVES_IDENTITY, `${JSON.stringify({ version: 1, uuid: randomUUID() })}\n`);
        await this.finishRemovals();
        return lock;
      } catch (thrown) {
        await lock.release();
        throw thrown;
      }
    });
    return (await this.identity()) ?? '';
  }

  async close(): Promise<void> {
    await this.lock?.release();
    this.lock = undefined;
  }

  folders = (): Promise<string[]> => this.store.folders();
  listRecords = async (): Promise<string[]> => [...(await this.store.list(PRIVATE_FOLDER)).keys()];
  removeRecords = (names: string[], unflushed?: boolean): Promise<void> =>
    this.store.remove(names.map(recordName), unflushed);
  sideTexts = async (names: string[]): Promise<(string | undefined)[]> =>
    names.map((name) => this.archives.get(name)?.manifest?.side_text);

  async readRecords(names: string[], asStored = false): Promise<(string | undefined)[]> {
    const decrypt = (text: string | undefined): Promise<string> | string | undefined => {
      if (text === undefined || asStored || !isEncryptedText(text)) return text;
      return filterText(decoder(text.startsWith('-----BEGIN AGE') ? 'age' : 'gpg', this.config.archive), text);
    };
    return mapLimited(await this.store.read(names.map(recordName)), 4, async (text) => decrypt(text));
  }

  /** Always flushed, since publishing an archive flushes only its own files. */
  async writeRecord(name: string, text: string): Promise<void> {
    const { encrypt } = this.config.archive;
    await this.store.write(
      recordName(name),
      encrypt && namesFiles(name) ? await filterText([...encryptor(encrypt), '--armor'], text) : text,
    );
  }

  async backups(): Promise<Backup[]> {
    const inFlight = new Set((await this.unfinished()).flatMap(({ files }) => files));
    const { archives, strays } = await readInventory(this.store, this.label, inFlight, this.connections.context.log);
    this.archives = new Map(archives.map((archive) => [archive.name, archive]));
    const places = placesInChains(archives);
    const backups = archives.map(({ name, uuid, ctransid, needs, defects, manifest }): Backup => {
      const lineage = { ...lineageOfStream(uuid ?? null, ctransid), readOnly: defects.length === 0 };
      return {
        name,
        time: Date.parse(manifest?.time ?? '') || undefined,
        lineage,
        needs,
        chain: places.get(name),
        isForeign: !manifest,
      };
    });
    return [
      ...backups,
      ...strays.map((name) => ({ name, time: undefined, lineage: { ...lineageOfStream(null, 0n), readOnly: false } })),
    ];
  }

  streamFormat = async (offered: StreamFormat): Promise<StreamFormat> => offered;
  verification = async (): Promise<Verification> => 'stored-bytes';

  mayBuildOn(parent: Backup, named: (name: string) => Backup | undefined, snapshot: Snapshot): boolean {
    const { fullEvery, fullAfterSeconds } = this.config.archive;
    let link: Backup | undefined = parent;
    // A chain with a link that is missing, damaged or another tool's is not made longer.
    for (let incrementals = 0; link?.lineage.readOnly && !link.isForeign && incrementals < fullEvery; incrementals++) {
      if (link.needs === undefined)
        return fullAfterSeconds === 0 || snapshot.time - (link.time ?? 0) < fullAfterSeconds * 1000;
      link = named(link.needs);
    }
    return false;
  }

  receive(delivery: Delivery, signal: AbortSignal): Promise<SinkLeg> {
    const replaced = delivery.replace ? this.archiveOf(delivery.snapshot) : undefined;
    const settings = replaced ? settingsLike(replaced, this.config.archive) : this.config.archive;
    return new Upload(this.store, settings, delivery, signal, replaced?.manifest).start();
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
    return new Upload(this.store, this.config.archive, delivery, signal).copy(from.store, manifest, onProgress);
  }

  archiveOf({ name }: Pick<Backup, 'name'>): Archive {
    const archive = this.archives.get(name);
    if (!archive) throw new SnapferryError('NOT_FOUND', `${quote(this.label)} has no archive ${quote(name)}`);
    return archive;
  }

  /** False once a prune has taken it, which can happen while it is read. */
  async stillHas({ name }: Pick<Backup, 'name'>): Promise<boolean> {
    const { manifest, parts } = this.archiveOf({ name });
    const file = manifest ? manifestName(name) : (parts[0]?.[0]?.file ?? '');
    return (await this.store.list('', file)).has(file);
  }

  /** The stream of one archive, decoded. */
  async send(
    backup: Pick<Backup, 'name'>,
    signal: AbortSignal,
    salvage = false,
  ): Promise<ReturnType<typeof openArchive>> {
    return openArchive(this.store, this.archiveOf(backup), this.config.archive, signal, salvage);
  }

  /** With `part`, it reads only that one. */
  findDamage(backup: Backup, signal: AbortSignal, part?: number): Promise<Archive['defects']> {
    const { parts, defects } = this.archiveOf(backup);
    return findDamagedFiles(
      this.store,
      { parts: part === undefined ? parts : parts.slice(part, part + 1), defects },
      signal,
    );
  }

  /** Moving the manifest away hides the archive in one step, and needs no free space. */
  async remove(backup: Backup): Promise<void> {
    const name = manifestName(backup.name);
    const record = name + REMOVING_SUFFIX;
    await this.store.move([[name, recordName(record)]]);
    await this.store.remove(this.partsIn(record, (await this.readRecords([record]))[0]));
    await this.removeRecords([record]);
  }

  private partsIn(record: string, text: string | undefined): string[] {
    return readState(MANIFEST, text, record, this.connections.context.log)?.parts.map(({ file }) => file) ?? [];
  }

  /** The records that stand for unfinished work, each with the visible files that are no archive meanwhile. */
  private async unfinished(): Promise<{ record: string; files: string[] }[]> {
    const names = (await this.listRecords().catch(() => [])).filter((name) =>
      [JOURNAL_SUFFIX, REMOVING_SUFFIX].some((suffix) => name.endsWith(suffix)),
    );
    const texts = await this.readRecords(names);
    return names.map((record, index) => ({
      record,
      files: record.endsWith(JOURNAL_SUFFIX)
        ? (parseJournal(texts[index])?.publishing?.files ?? [])
        : this.partsIn(record, texts[index]),
    }));
  }

  private async finishRemovals(): Promise<void> {
    for (const { record, files } of (await this.unfinished()).filter((each) => each.record.endsWith(REMOVING_SUFFIX))) {
      // Where a move is a copy and a deletion, an interruption can leave both.
      const stays = (await this.store.list('')).has(record.slice(0, -REMOVING_SUFFIX.length));
      if (!stays) await this.store.remove(files);
      await this.removeRecords([record]);
    }
  }

  checkpoints = async (): Promise<never[]> => [];
  removeCheckpoint = async (): Promise<void> => {};
  mayDelete = async (): Promise<boolean> => true;
  awaitDeletions = async (): Promise<void> => {};
  space = (): Promise<SpaceInfo | undefined> => this.store.space();
}
