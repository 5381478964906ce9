import type { Cleanup } from '../base/async.js';
import { SnapferryError } from '../base/errors.js';
import { quote } from '../base/text.js';
import { bestFormat, type LinkSettings, STALL_SECONDS, type StreamRequest } from '../hosts/host.js';
import { closeLater } from '../hosts/local/descriptors.js';
import { openByUuid } from '../native/recovery.js';
import { subvolumeInfo } from '../native/subvolumes.js';
import { holdsSameContent, identityOf } from '../plan/identity.js';
import type { TargetConfig } from '../plan/job.js';
import { type StreamCost, sumCosts } from '../plan/space.js';
import type { Backup, Entry } from '../plan/transfers.js';
import type { Catalog, CatalogSeries } from '../series/catalog.js';
import { ArchiveTarget } from '../targets/archive/archive-target.js';
import { damagedError } from '../targets/archive/download.js';
import { costOfArchive } from '../targets/archive/inventory/archive.js';
import { BtrfsTarget } from '../targets/btrfs-target.js';

/** Finds a backup's content on the filesystem that it is wanted on. */
export type LocalCopy = (backup: Backup) => number | undefined;
export const NO_LOCAL_COPY: LocalCopy = () => undefined;

/** The streams that bring a backup here. */
export interface Route {
  /** Oldest first. None if the base is the backup itself. */
  links: Backup[];
  /** What this machine has already, and the first of them builds on. */
  base?: { name: string; fd: number };
}

/** The intact subvolumes with the same content as `backup`, anywhere on the filesystem of `fd`. */
export function findLocalCopies(fd: number, backup: Backup, cleanup: Cleanup): number[] {
  const identity = identityOf(backup.lineage);
  const candidates = identity === '' ? [] : openByUuid(fd, identity).map((each) => closeLater(each, cleanup));
  return candidates.filter((each) => holdsSameContent(subvolumeInfo(each), backup.lineage));
}

/** A series' backups by their distance from one of them. Of two that are as near, the older comes first. */
export function nearestTo(entry: Entry, { entries }: CatalogSeries): Entry[] {
  const places = new Map(entries.map((each, place) => [each, place]));
  const distance = (other: Entry): number => Math.abs((places.get(other) ?? 0) - (places.get(entry) ?? 0));
  return [...entries].sort((one, other) => distance(one) - distance(other));
}

/** The archives back to a full one, or to one that `has` finds. `missing` is a link that the store does not have. */
export function chainTo(catalog: Catalog, backup: Backup, has: LocalCopy): Route & { missing?: string } {
  const links: Backup[] = [];
  for (let link = backup; ; ) {
    const fd = has(link);
    if (fd !== undefined) return { links, base: { name: link.name, fd } };
    links.unshift(link);
    if (link.needs === undefined) return { links };
    const next = catalog.named(link.needs);
    if (!next || links.includes(next)) return { links, missing: link.needs };
    link = next;
  }
}

/** Throws if an archive on the way is missing, or is seen to be damaged without reading it. */
export function routeTo(catalog: Catalog, entry: Entry, series: CatalogSeries, has: LocalCopy): Route {
  const { target } = catalog;
  if (target instanceof ArchiveTarget) {
    const { missing, ...route } = chainTo(catalog, entry, has);
    const defects = route.links.flatMap((link) => target.archiveOf(link).defects);
    if (defects.length > 0) throw damagedError(defects).within(`cannot restore ${entry.name}`);
    const headFailure = route.links[0] && target.archiveOf(route.links[0]).headFailure;
    if (headFailure) throw headFailure.within(`cannot restore ${entry.name}: ${route.links[0]?.name} has no manifest`);
    if (missing === undefined) return route;
    const cause = `${route.links[0]?.name} needs the missing archive ${quote(missing)}`;
    throw new SnapferryError('DAMAGED', `cannot restore ${entry.name}: its chain is broken, since ${cause}`);
  }
  for (const other of nearestTo(entry, series)) {
    const fd = has(other);
    if (fd !== undefined) return { links: other === entry ? [] : [entry], base: { name: other.name, fd } };
  }
  return { links: [entry] };
}

export const linkFor = ({ bytesPerSecond, ssh }: TargetConfig): LinkSettings => ({
  bytesPerSecond,
  compress: ssh.compress,
  stallSeconds: STALL_SECONDS,
});

export async function streamOf(target: BtrfsTarget, backup: Backup, parent?: string): Promise<StreamRequest> {
  const format = bestFormat(await target.host.info());
  return { snapshot: target.pathOf(backup.name), parent: parent && target.pathOf(parent), format };
}

export async function costOf({ target }: Catalog, { links, base }: Route, signal: AbortSignal): Promise<StreamCost> {
  if (target instanceof ArchiveTarget) return sumCosts(links.map((link) => costOfArchive(target.archiveOf(link))));
  const [link] = links;
  return link && target instanceof BtrfsTarget
    ? target.host.estimate(await streamOf(target, link, base?.name), signal)
    : sumCosts([]);
}
