import { join } from 'node:path';
import { type Cleanup, withCleanup } from '../base/async.js';
import { type Context, watchProgress } from '../base/context.js';
import { asError, isInterruption, isOutOfSpace, SnapferryError } from '../base/errors.js';
import { quote } from '../base/text.js';
import { carry, type Receipt, type SourceLeg } from '../hosts/carry.js';
import { holdSubvolume } from '../hosts/local/descriptors.js';
import { receiveLeg, receiverFor } from '../hosts/local/legs.js';
import type { SkippedXattr } from '../native/transfer.js';
import { identityOf } from '../plan/identity.js';
import type { TargetConfig } from '../plan/job.js';
import type { Backup, Entry } from '../plan/transfers.js';
import type { Catalog, CatalogSeries } from '../series/catalog.js';
import { ArchiveTarget } from '../targets/archive/archive-target.js';
import { BtrfsTarget } from '../targets/btrfs-target.js';
import { holdAsReceived } from './as-received.js';
import { costOf, type LocalCopy, linkFor, NO_LOCAL_COPY, type Route, routeTo, streamOf } from './route.js';
import type { Workbench } from './workbench.js';

/** A read-only subvolume on this machine with a backup's content. */
export interface Fetched {
  fd: number;
  /** Set if it was received, and so is ours to delete or keep. */
  path: string | undefined;
  streamBytes: number;
  /** The backup that the machine already had, if only a difference was sent. */
  parent: string | undefined;
  /** Some of those that the filesystem rejected. */
  skippedXattrs: SkippedXattr[];
}

/** It only says how to store a file, and a filesystem that is mounted without checksums rejects it. */
const COMPRESSION_PROPERTY = 'btrfs.compression';
export const skippableOn = ({ skipXattrs }: TargetConfig): string[] => [COMPRESSION_PROPERTY, ...skipXattrs];

/** Brings backups from a target onto a workbench. */
export class Fetcher {
  constructor(
    private readonly catalog: Catalog,
    private readonly config: TargetConfig,
    private readonly bench: Workbench,
    private readonly context: Context,
  ) {}

  private async open(link: Backup, parent: string | undefined): Promise<SourceLeg> {
    const { target } = this.catalog;
    const { signal } = this.context;
    if (target instanceof ArchiveTarget) return target.send(link, signal);
    if (!(target instanceof BtrfsTarget))
      throw new SnapferryError('UNSUPPORTED', `${quote(target.label)} cannot be read back`);
    const request = { ...(await streamOf(target, link, parent)), resume: undefined, link: linkFor(this.config) };
    return target.host.send(request, signal);
  }

  /** Receives one stream, and returns where it is. */
  async receive(
    { name: label, lineage }: Pick<Backup, 'name' | 'lineage'>,
    open: () => Promise<SourceLeg>,
    parent: number | undefined,
    onProgress?: (bytes: number) => void,
  ): Promise<Receipt & { path: string; streamBytes: number }> {
    const { fd, path } = this.bench;
    const name = this.bench.newName();
    const receive = {
      ...receiverFor(fd, fd),
      name,
      uuid: identityOf(lineage),
      relatives: parent === undefined ? [] : [parent],
      skippableXattrs: skippableOn(this.config),
    };
    const { signal } = this.context;
    const { arrivals, passedBytes, sourceFailure } = await carry(open, [async () => receiveLeg(receive)], {
      signal,
      onProgress,
    });
    const [{ receipt, failure } = {}] = arrivals;
    if (!receipt) throw asError(failure).within(`cannot receive ${label}`);
    // gpg says only at the end whether all that it gave out was genuine.
    if (sourceFailure && this.catalog.target.isChained) throw sourceFailure.within(`cannot receive ${label}`);
    return { ...receipt, path: join(path, name), streamBytes: passedBytes };
  }

  private async follow(route: Route, cleanup: Cleanup): Promise<Fetched> {
    const { links, base } = route;
    const fetched: Fetched = {
      fd: base?.fd ?? -1,
      path: undefined,
      streamBytes: 0,
      parent: base?.name,
      skippedXattrs: [],
    };
    const last = links.at(-1);
    if (!last) return fetched;
    const measure = async (stop: AbortSignal): Promise<number> => (await costOf(this.catalog, route, stop)).streamBytes;
    const watch = watchProgress(this.context, last.name, measure);
    try {
      for (const link of links) {
        const { path: earlier, streamBytes: before } = fetched;
        const { path, streamBytes, skippedXattrs } = await withCleanup((step) =>
          this.receive(
            link,
            () => this.open(link, base?.name),
            earlier === undefined ? base?.fd : holdSubvolume(earlier, step),
            watch && ((bytes) => watch.update(before + bytes)),
          ),
        );
        Object.assign(fetched, { path, streamBytes: before + streamBytes });
        fetched.skippedXattrs.push(...skippedXattrs);
        watch?.update(fetched.streamBytes);
        if (earlier !== undefined) await this.bench.discard(earlier);
      }
    } finally {
      await watch?.end();
    }
    return { ...fetched, fd: holdSubvolume(fetched.path ?? '', cleanup) };
  }

  /** Sends only the difference from what `has` finds. If that cannot be built on, all is sent. */
  async fetch(entry: Entry, series: CatalogSeries, has: LocalCopy, cleanup: Cleanup): Promise<Fetched> {
    const route = routeTo(this.catalog, entry, series, has);
    const { links, base } = route;
    if (!base || links.length === 0) return this.follow(route, cleanup);
    try {
      return await withCleanup(async (step) => {
        const fd = await holdAsReceived(base.fd, this.bench, step, this.context.signal);
        return this.follow({ links, base: { ...base, fd } }, cleanup);
      });
    } catch (thrown) {
      const error = asError(thrown);
      const isHopeless = ['DAMAGED', 'UNREADABLE', 'XATTR_REJECTED', 'USAGE', 'COLD_STORAGE'].includes(error.code);
      if (isHopeless || isInterruption(error) || isOutOfSpace(error)) throw error;
      this.context.log.info(`Fetching all of ${entry.name}: ${error.message}`);
      return this.fetch(entry, series, NO_LOCAL_COPY, cleanup);
    }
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
        const has: LocalCopy = ({ name }) => (name === last?.name ? holdSubvolume(last.path, cleanup) : undefined);
        const follow = async (each: LocalCopy): Promise<Fetched> =>
          this.follow(routeTo(this.catalog, entry, series, each), cleanup);
        const fetched = await follow(has)
          .catch((thrown) =>
            asError(thrown).code === 'PARENT_MISSING' ? follow(NO_LOCAL_COPY) : Promise.reject(thrown),
          )
          .catch((thrown) => {
            if (!isDamage(asError(thrown))) throw thrown;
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
export function isDamage({ code, errno }: SnapferryError): boolean {
  return (
    ['DAMAGED', 'UNREADABLE', 'PARENT_MISSING'].includes(code) ||
    code.startsWith('STREAM_') ||
    (code === 'SEND_FAILED' && (errno === 'EIO' || errno === 'EUCLEAN')) ||
    (code === 'SYSTEM' && errno === 'ENOENT')
  );
}
