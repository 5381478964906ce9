import { join } from 'node:path';
import { type Cleanup, withCleanup } from '../base/async.js';
import type { Context } from '../base/context.js';
import { asError, SnapferryError } from '../base/errors.js';
import { quote } from '../base/text.js';
import { formatBytes } from '../base/units.js';
import { carry, type SourceLeg } from '../hosts/carry.js';
import { bestFormat } from '../hosts/host.js';
import { closeLater, holdSubvolume } from '../hosts/local/descriptors.js';
import { receiveLeg, receiverFor } from '../hosts/local/legs.js';
import { openByUuid } from '../native/recovery.js';
import { subvolumeInfo } from '../native/subvolumes.js';
import { holdsSameContent, identityOf } from '../plan/identity.js';
import type { TargetConfig } from '../plan/job.js';
import type { Backup, Entry } from '../plan/transfers.js';
import type { Catalog, CatalogSeries } from '../series/catalog.js';
import { ArchiveTarget } from '../targets/archive/archive-target.js';
import { damagedError } from '../targets/archive/download.js';
import { BtrfsTarget } from '../targets/btrfs-target.js';
import type { Workbench } from './workbench.js';

/** A read-only subvolume on this machine with a backup's content. */
export interface Copy {
  fd: number;
  /** Set if it was received, and so is ours to delete or keep. */
  path: string | undefined;
}

export interface Fetched extends Copy {
  streamBytes: number;
  /** The backup that the machine already had, if only a difference was sent. */
  parent: string | undefined;
}

/** The intact subvolumes with the same content as `backup`, anywhere on the filesystem of `fd`. */
export function findLocalCopies(fd: number, backup: Backup, cleanup: Cleanup): number[] {
  const identity = identityOf(backup.lineage);
  const candidates = identity === '' ? [] : openByUuid(fd, identity).map((each) => closeLater(each, cleanup));
  return candidates.filter((each) => holdsSameContent(subvolumeInfo(each), backup.lineage));
}

/** Brings backups from a target onto a workbench. */
export class Fetcher {
  constructor(
    private readonly catalog: Catalog,
    private readonly config: TargetConfig,
    private readonly bench: Workbench,
    private readonly context: Context,
  ) {}

  /** Receives one stream, and returns where it is. */
  private async receive(
    backup: Backup,
    open: () => Promise<SourceLeg>,
    parent: number | undefined,
  ): Promise<{ path: string; streamBytes: number }> {
    const { signal, onProgress, log } = this.context;
    const { fd, path } = this.bench;
    const name = this.bench.newName();
    const receive = {
      ...receiverFor(fd, fd),
      name,
      uuid: identityOf(backup.lineage),
      relatives: parent === undefined ? [] : [parent],
    };
    const total =
      this.catalog.target instanceof ArchiveTarget
        ? this.catalog.target.archiveOf(backup).manifest?.stream_bytes
        : undefined;
    const report = (doneBytes: number, finished = false): void =>
      onProgress?.({ label: backup.name, doneBytes, totalBytes: total, finished });
    const { arrivals, passedBytes } = await carry(open, [async () => receiveLeg(receive)], {
      signal,
      onProgress: onProgress && report,
    });
    report(passedBytes, true);
    if (arrivals[0]?.failure) throw arrivals[0].failure.within(`cannot receive ${backup.name}`);
    log.debug(`Received ${backup.name}: ${formatBytes(passedBytes)}`);
    return { path: join(path, name), streamBytes: passedBytes };
  }

  /** The archives to receive, oldest first, back to a full one or to one that `has` finds. Throws if a link is missing or damaged. */
  chainTo(
    backup: Backup,
    has: (link: Backup) => number | undefined,
  ): { links: Backup[]; base?: { name: string; fd: number } } {
    const { target } = this.catalog;
    const links: Backup[] = [];
    for (let link = backup; target instanceof ArchiveTarget; ) {
      const fd = has(link);
      if (fd !== undefined) return { links, base: { name: link.name, fd } };
      const { defects } = target.archiveOf(link);
      if (defects.length > 0) throw damagedError(defects).within(`cannot restore ${backup.name}`);
      links.unshift(link);
      if (link.needs === undefined) break;
      const next = this.catalog.named(link.needs);
      if (!next || links.includes(next)) {
        throw new SnapferryError(
          'DAMAGED',
          `cannot restore ${backup.name}: its chain is broken, since ${link.name} needs the missing archive ${quote(link.needs)}`,
        );
      }
      link = next;
    }
    return { links };
  }

  private async fromArchives(
    target: ArchiveTarget,
    backup: Backup,
    has: (link: Backup) => number | undefined,
    cleanup: Cleanup,
  ): Promise<Fetched> {
    const { links, base } = this.chainTo(backup, has);
    const fetched: Fetched = { fd: base?.fd ?? -1, path: undefined, streamBytes: 0, parent: base?.name };
    for (const link of links) {
      const earlier = fetched.path;
      const { path, streamBytes } = await withCleanup((step) =>
        this.receive(
          link,
          () => target.send(link, this.context.signal),
          earlier === undefined ? base?.fd : holdSubvolume(earlier, step),
        ),
      );
      Object.assign(fetched, { path, streamBytes: fetched.streamBytes + streamBytes });
      if (earlier !== undefined) await this.bench.discard(earlier);
    }
    return fetched.path === undefined ? fetched : { ...fetched, fd: holdSubvolume(fetched.path, cleanup) };
  }

  private async fromBtrfs(
    target: BtrfsTarget,
    entry: Entry,
    series: CatalogSeries,
    has: (other: Backup) => number | undefined,
    cleanup: Cleanup,
  ): Promise<Fetched> {
    const places = new Map(series.entries.map((each, place) => [each, place]));
    const distance = (other: Entry): number => Math.abs((places.get(other) ?? 0) - (places.get(entry) ?? 0));
    let base: { name: string; fd: number } | undefined;
    for (const other of series.entries.toSorted((one, two) => distance(one) - distance(two))) {
      const fd = base ? undefined : has(other);
      if (fd !== undefined) base = { name: other.name, fd };
    }
    if (base?.name === entry.name) return { fd: base.fd, path: undefined, streamBytes: 0, parent: base.name };
    const request = {
      snapshot: target.pathOf(entry.name),
      parent: base && target.pathOf(base.name),
      format: bestFormat(await target.host.info()),
      resume: undefined,
      link: { bytesPerSecond: this.config.bytesPerSecond, compress: this.config.ssh.compress, stallSeconds: 900 },
    };
    try {
      const open = (): Promise<SourceLeg> => target.host.send(request, this.context.signal);
      const { path, streamBytes } = await this.receive(entry, open, base?.fd);
      return { fd: holdSubvolume(path, cleanup), path, streamBytes, parent: base?.name };
    } catch (thrown) {
      if (!base || asError(thrown).code !== 'PARENT_MISSING') throw thrown;
      this.context.log.info(`Fetching all of ${entry.name}: ${asError(thrown).message}`);
      return this.fromBtrfs(target, entry, series, () => undefined, cleanup);
    }
  }

  /** `has` finds a backup's content on the workbench's filesystem, so that only the difference is sent. */
  fetch(
    entry: Entry,
    series: CatalogSeries,
    has: (backup: Backup) => number | undefined,
    cleanup: Cleanup,
  ): Promise<Fetched> {
    const { target } = this.catalog;
    if (target instanceof ArchiveTarget) return this.fromArchives(target, entry, has, cleanup);
    if (target instanceof BtrfsTarget) return this.fromBtrfs(target, entry, series, has, cleanup);
    throw new SnapferryError('UNSUPPORTED', `${quote(target.label)} cannot be read back`);
  }

  /** Fetches each in turn on top of the one before, and shows it to `visit`. Returns the failure of each that could not be fetched. */
  async replay(
    entries: readonly Entry[],
    series: CatalogSeries,
    visit: (entry: Entry, fd: number) => Promise<void>,
  ): Promise<Map<Entry, SnapferryError>> {
    const failures = new Map<Entry, SnapferryError>();
    let last: { name: string; path: string } | undefined;
    for (const entry of entries) {
      await withCleanup(async (cleanup) => {
        const has = ({ name }: Backup): number | undefined =>
          name === last?.name ? holdSubvolume(last.path, cleanup) : undefined;
        const fetched = await this.fetch(entry, series, has, cleanup).catch((thrown) => {
          if (!(thrown instanceof SnapferryError) || !isDamage(thrown)) throw thrown;
          failures.set(entry, thrown);
        });
        if (!fetched?.path) return;
        if (last) await this.bench.discard(last.path);
        last = { name: entry.name, path: fetched.path };
        await visit(entry, fetched.fd);
      });
    }
    if (last) await this.bench.discard(last.path);
    return failures;
  }
}

/** As opposed to a failure of this machine, the link or the key. */
function isDamage({ code, errno }: SnapferryError): boolean {
  return (
    ['DAMAGED', 'UNREADABLE', 'PARENT_MISSING'].includes(code) ||
    code.startsWith('STREAM_') ||
    (code === 'SYSTEM' && errno === 'ENOENT')
  );
}
