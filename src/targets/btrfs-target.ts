import { dirname, join } from 'node:path';
import { failureOf, SnapferryError } from '../base/errors.js';
import { quote } from '../base/text.js';
import type { SinkLeg } from '../hosts/carry.js';
import { type Checkpoint, parseCheckpoint } from '../hosts/checkpoint.js';
import type { Connections } from '../hosts/connections.js';
import { type Host, type Lock, PRIVATE_FOLDER } from '../hosts/host.js';
import { acquire } from '../hosts/locks.js';
import type { EntryStatus, Finding } from '../native/recovery.js';
import type { StreamFormat } from '../native/transfer.js';
import { identityOf } from '../plan/identity.js';
import type { TargetConfig } from '../plan/job.js';
import { type BtrfsLocation, locationText } from '../plan/location.js';
import type { SpaceInfo } from '../plan/space.js';
import type { Backup } from '../plan/transfers.js';
import { requirePresent } from './presence.js';
import type { Delivery, Naming, Target, TargetSite, Verification } from './target.js';

/** A folder on btrfs in which each backup is a received subvolume. */
export class BtrfsTarget implements Target {
  readonly label: string;
  readonly isChained = false;
  /** With symlinks resolved, once inspected. */
  directory: string;
  private identity = '';
  private lock: Lock | undefined;
  private sideFile: string | undefined;
  /** btrfs-backup-ng keeps snapper's backups one folder further down. */
  private subfolder = '';

  constructor(
    readonly host: Host,
    private readonly location: BtrfsLocation,
    private readonly config: TargetConfig,
    private readonly connections: Connections,
  ) {
    this.label = locationText(location);
    this.directory = location.path;
  }

  async inspect(): Promise<TargetSite> {
    const place = await this.host.probe(this.location.path);
    requirePresent(place, this.config);
    if (!place.filesystemUuid) {
      const archive = locationText({ ...this.location, kind: 'raw' });
      throw new SnapferryError('NOT_BTRFS', `${quote(this.label)} is not on a btrfs filesystem`, {
        hint: `If its disk is not mounted, mount it. To keep archive files on another filesystem, use ${quote(archive)}.`,
      });
    }
    this.directory = place.path;
    this.identity = place.filesystemUuid;
    return { exists: place.exists, identity: this.identity, path: this.host.urlPrefix + place.path };
  }

  async open(wait: boolean): Promise<string> {
    const { host, directory, connections } = this;
    this.lock = await connections.locks.share(host.urlPrefix + directory, async () => {
      await host.prepareFolder(directory);
      const lock = await acquire(
        () => host.tryLock(this.recordPath('target.lock')),
        quote(this.label),
        wait,
        connections.context,
      );
      const failure = await failureOf(() => host.sweep(directory));
      if (failure)
        connections.context.log.warning(`cannot remove leftovers in ${quote(this.label)}: ${failure.message}`);
      return lock;
    });
    return this.identity;
  }

  async close(): Promise<void> {
    await this.lock?.release();
    this.lock = undefined;
  }

  private recordPath(name: string): string {
    return join(this.directory, PRIVATE_FOLDER, name);
  }

  pathOf(name: string): string {
    return join(this.directory, this.subfolder, name);
  }

  listRecords(): Promise<string[]> {
    return this.host.listFiles(this.recordPath(''));
  }

  readRecords(names: string[]): Promise<(string | undefined)[]> {
    return this.host.readFiles(names.map((name) => this.recordPath(name)));
  }

  writeRecord(name: string, text: string): Promise<void> {
    return this.host.writeFile(this.recordPath(name), text);
  }

  removeRecords(names: string[]): Promise<void> {
    return this.host.removeFiles(names.map((name) => this.recordPath(name)));
  }

  async backups(naming: Naming): Promise<Backup[]> {
    let found = await this.host.subvolumes(this.directory, naming.depth);
    if (naming.depth === 2 && !found.some(({ name }) => name.includes('/'))) {
      const further = await this.host.subvolumes(join(this.directory, '.snapshots'), 2);
      if (further.some(({ name, receivedUuid }) => receivedUuid && name.includes('/')))
        [found, this.subfolder] = [further, '.snapshots'];
    }
    found = found.filter(({ name }) => !name.startsWith(PRIVATE_FOLDER));
    const { sideFile } = naming;
    this.sideFile = sideFile;
    const inFolders = found.flatMap(({ name }) => (name.includes('/') ? name : []));
    const texts = sideFile
      ? await this.host.readFiles(inFolders.map((name) => this.pathOf(join(dirname(name), sideFile))))
      : [];
    const sideTexts = new Map(inFolders.map((name, index) => [name, texts[index]]));
    return found.map((lineage) => ({
      name: lineage.name,
      time: naming.timeOf(lineage.name, sideTexts.get(lineage.name)),
      lineage,
    }));
  }

  async streamFormat(offered: StreamFormat): Promise<StreamFormat> {
    return (await this.host.info()).receiveVersion === 2 ? offered : { version: 1, compressed: false };
  }

  async verification(): Promise<Verification> {
    return (await this.host.info()).verifies ? 'files' : 'stream';
  }

  mayBuildOn(): boolean {
    return true;
  }

  async receive(delivery: Delivery, signal: AbortSignal): Promise<SinkLeg> {
    const { snapshot, sideText, parent } = delivery;
    const request = {
      directory: this.directory,
      name: join(this.subfolder, snapshot.name),
      uuid: identityOf(snapshot.lineage),
      parents: parent?.copies.map(({ name }) => join(this.subfolder, name)) ?? [],
      qgroup: this.config.qgroup,
      skipXattrs: this.config.skipXattrs,
      checkpoints: delivery.checkpoints,
      resumeFrom: delivery.resumeFrom?.name,
      verify: delivery.verify === 'files',
      link: delivery.link,
    };
    if (sideText === undefined || this.sideFile === undefined)
      return this.host.receive(request, delivery.origin, signal);

    // The side file goes first, so that no backup is ever seen without it.
    const sidePath = this.pathOf(join(dirname(snapshot.name), this.sideFile));
    if ((await this.host.readFiles([sidePath]))[0] !== sideText) await this.host.writeFile(sidePath, sideText);
    const leg = await this.host.receive(request, delivery.origin, signal);
    const finish: SinkLeg['finish'] = (result, sourceFailure) =>
      leg.finish(result, sourceFailure).catch(async (thrown) => {
        await failureOf(() => this.removeFolderIfUnused(snapshot.name));
        throw thrown;
      });
    return { ...leg, finish };
  }

  async checkpoints(): Promise<Checkpoint[]> {
    await this.host.reconnect();
    // btrfs receive cannot go on from one.
    if (!(await this.host.info()).native) return [];
    return (await this.listRecords()).flatMap((name) => parseCheckpoint(name) ?? []);
  }

  removeCheckpoint({ name }: Checkpoint): Promise<void> {
    return this.host.deleteSubvolume(this.recordPath(name));
  }

  scrub(names: string[], signal: AbortSignal): Promise<Finding[][]> {
    return this.host.scrub(
      names.map((name) => this.pathOf(name)),
      signal,
    );
  }

  statInBackups(names: string[], subpath: string): Promise<(EntryStatus | undefined)[]> {
    return this.host.statIn(
      names.map((name) => this.pathOf(name)),
      subpath,
    );
  }

  async mayDelete(): Promise<boolean> {
    return (await this.host.info()).mayDelete;
  }

  async remove({ name }: Backup, makeWritable: boolean): Promise<void> {
    await this.host.deleteSubvolume(this.pathOf(name), makeWritable);
    await this.removeFolderIfUnused(name);
  }

  private async removeFolderIfUnused(name: string): Promise<void> {
    if (this.sideFile === undefined) return;
    const folder = this.pathOf(dirname(name));
    if ((await this.host.listFiles(folder)).every((each) => each === this.sideFile)) {
      await this.host.removeFiles([join(folder, this.sideFile), folder]);
    }
  }

  awaitDeletions(signal: AbortSignal): Promise<void> {
    return this.host.awaitDeletions(this.directory, signal);
  }

  space(): Promise<SpaceInfo> {
    return this.host.space(this.directory, this.config.qgroup);
  }
}
