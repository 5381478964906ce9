import { dirname, join } from 'node:path';
import { failureOf, SnapferryError } from '../base/errors.js';
import { quote } from '../base/text.js';
import type { SinkLeg } from '../hosts/carry.js';
import { type Checkpoint, parseCheckpoint } from '../hosts/checkpoint.js';
import type { Connections } from '../hosts/connections.js';
import { type Host, type Lock, SIDE_FILES, STORE_LOCK } from '../hosts/host.js';
import { acquire } from '../hosts/locks.js';
import type { EntryStatus, Finding } from '../native/recovery.js';
import type { StreamFormat } from '../native/transfer.js';
import { identityOf } from '../plan/identity.js';
import type { TargetConfig } from '../plan/job.js';
import { type BtrfsLocation, locationText } from '../plan/location.js';
import type { SpaceInfo } from '../plan/space.js';
import type { Backup } from '../plan/transfers.js';
import { BtrfsFolder } from './btrfs-folder.js';
import { requirePresent, siteOf } from './presence.js';
import type { Delivery, Target, TargetSite, Verification } from './target.js';

/** A folder on btrfs in which each backup is a received subvolume. */
export class BtrfsTarget extends BtrfsFolder implements Target {
  readonly isChained = false;
  private identity = '';
  private lock: Lock | undefined;
  /** The series whose last backup was told that more would follow, and so has left a spare subvolume. */
  private readonly awaited = new Set<string | undefined>();

  constructor(
    host: Host,
    private readonly location: BtrfsLocation,
    private readonly config: TargetConfig,
    private readonly connections: Connections,
  ) {
    super(host, location.path, locationText(location));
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
    return { ...siteOf(place, this.host), identity: this.identity, path: this.host.urlPrefix + place.path };
  }

  async open(wait: boolean): Promise<string> {
    const { host, directory, connections } = this;
    this.lock = await connections.locks.share(host.urlPrefix + directory, async () => {
      await host.prepareFolder(directory);
      const lock = await acquire(
        () => host.tryLock(this.recordPath(STORE_LOCK)),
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
    if (this.awaited.size > 0) await failureOf(() => this.host.sweep(this.directory));
    await this.lock?.release();
    this.lock = undefined;
  }

  folders(): Promise<string[]> {
    return this.host.listFiles(this.directory, true);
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
    const { snapshot, sideFile, parent } = delivery;
    const request = {
      directory: this.directory,
      name: this.relativePathOf(snapshot.name),
      uuid: identityOf(snapshot.lineage),
      parents: parent?.copies.map(({ name }) => this.relativePathOf(name)) ?? [],
      qgroup: this.config.qgroup,
      skipXattrs: [...this.config.skipXattrs, ...(delivery.skipXattrs ?? [])],
      checkpoints: delivery.replace ? undefined : delivery.checkpoints,
      replace: delivery.replace,
      moreFollow: delivery.moreFollow,
      resumeFrom: delivery.resumeFrom?.name,
      verify: delivery.verify === 'files',
      link: delivery.link,
    };
    // The side file goes first, so that no backup is ever seen without it.
    if (sideFile) {
      const sidePath = this.pathOf(join(dirname(snapshot.name), sideFile.name));
      if ((await this.host.readFiles([sidePath]))[0] !== sideFile.text)
        await this.host.writeFile(sidePath, sideFile.text);
    }
    const leg = await this.host.receive(request, delivery.origin, signal);
    this.awaited.delete(request.checkpoints?.series);
    const finish: SinkLeg['finish'] = async (result, sourceFailure) => {
      const receipt = await leg.finish(result, sourceFailure).catch(async (thrown) => {
        if (sideFile) await failureOf(() => this.removeFolderIfUnused(snapshot.name));
        throw thrown;
      });
      if (request.moreFollow) this.awaited.add(request.checkpoints?.series);
      return receipt;
    };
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
    if (!name.includes('/')) return;
    const folder = dirname(this.pathOf(name));
    const left = await this.host.listFiles(folder);
    if (left.every((each) => SIDE_FILES.includes(each)))
      await this.host.removeFiles([...left.map((each) => join(folder, each)), folder]);
  }

  awaitDeletions(signal: AbortSignal): Promise<void> {
    return this.host.awaitDeletions(this.directory, signal);
  }

  space(): Promise<SpaceInfo> {
    return this.host.space(this.directory, this.config.qgroup);
  }
}
