import { basename } from 'node:path';
import type { Cleanup } from '../../base/async.js';
import { asError, isInterruption, usageError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import type { Connections } from '../../hosts/connections.js';
import { type Host, tooOld } from '../../hosts/host.js';
import { holdLocated, isUnmounted } from '../../hosts/local/all-subvolumes.js';
import { holdDirectory } from '../../hosts/local/descriptors.js';
import { holdsSameContent, identityOf, type Lineage } from '../../plan/identity.js';
import type { TargetConfig } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import type { Entry } from '../../plan/transfers.js';
import type { Catalog, CatalogSeries } from '../../series/catalog.js';
import type { Origin } from '../../series/origins.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { makeTarget } from '../../targets/make-target.js';
import { findSourceFilesystem } from '../origin.js';

/** A subvolume that may hold data which a backup has lost. */
export interface Donor {
  host: Host;
  name: string;
  lineage: Lineage;
  /** Those with the same one are on one filesystem. */
  near: string;
  /** A path that leads to it until `cleanup` runs. */
  reach(cleanup: Cleanup): string;
}

export interface Search {
  catalog: Catalog;
  series: CatalogSeries;
  origin: Origin;
  /** Besides the source's filesystem: the places whose filesystems may have snapshots or other backups. */
  places: readonly TargetConfig[];
  /** More of those, from --source. The user is told of each that is of no use. */
  named: readonly TargetConfig[];
  connections: Connections;
  warn(message: string): void;
}

export function donorIn(target: BtrfsTarget, { name, lineage }: Entry): Donor {
  return { host: target.host, name, lineage, near: target.directory, reach: () => target.pathOf(name) };
}

async function subvolumesNear(host: Host, near: string): Promise<Donor[]> {
  if (!(await host.info()).mends) return [];
  return (await host.allSubvolumes(near)).flatMap(({ path, lineage }) => {
    if (path === undefined || (isUnmounted(path) && host.urlPrefix)) return [];
    const reach = (cleanup: Cleanup): string =>
      isUnmounted(path) ? `/proc/self/fd/${holdLocated(path, holdDirectory(near, cleanup), cleanup)}` : path;
    return { host, name: basename(path), lineage, near, reach };
  });
}

/** Undefined, after a warning, if it cannot be searched. */
async function subvolumesAt(config: TargetConfig, search: Search): Promise<Donor[] | undefined> {
  const { named, connections, warn } = search;
  const isNamed = named.includes(config);
  try {
    const target = config.location.kind === 'btrfs' && (await makeTarget(config, connections));
    if (!(target instanceof BtrfsTarget)) {
      if (isNamed) throw usageError('only btrfs subvolumes serve as copies, and archives do not');
      return [];
    }
    await target.inspect();
    if (isNamed && !(await target.host.info()).mends) throw tooOld(target.host, 'read parts of files');
    return await subvolumesNear(target.host, target.directory);
  } catch (thrown) {
    const error = asError(thrown);
    if (connections.context.signal.aborted && isInterruption(error)) throw error;
    warn(`cannot look for copies in ${quote(locationText(config.location))}: ${error.message}`);
    return undefined;
  }
}

/** The subvolumes, outside a store, that are related to one of its series. */
export class Donors {
  private constructor(private readonly all: Donor[]) {}

  static async find(search: Search): Promise<Donors> {
    const { catalog, series, origin, places, named, connections, warn } = search;
    const source = findSourceFilesystem(origin);
    const found = source === undefined ? [] : await subvolumesNear(connections.local, source);
    const byPlace = new Map<TargetConfig, Donor[] | undefined>();
    for (const place of [...places, ...named]) byPlace.set(place, await subvolumesAt(place, search));
    found.push(...[...byPlace.values()].flatMap((donors) => donors ?? []));

    const identities = new Set([
      ...series.entries.map(({ lineage }) => identityOf(lineage)),
      ...catalog.recordsOf(series.key).map(({ identity }) => identity),
    ]);
    const isKnown = ({ lineage }: Donor): boolean => identities.has(identityOf(lineage));
    const sources = new Set([origin.subvolume, ...found.filter(isKnown).map(({ lineage }) => lineage.parentUuid)]);
    const isSource = (uuid: string | null): boolean => uuid !== null && sources.has(uuid);
    const isRelated = (donor: Donor): boolean =>
      isKnown(donor) ||
      isSource(donor.lineage.uuid) ||
      isSource(donor.lineage.parentUuid) ||
      (donor.lineage.readOnly && donor.name.startsWith(series.prefix));
    const byUuid = new Map(found.filter(isRelated).map((donor) => [donor.lineage.uuid, donor]));
    for (const { lineage } of series.entries) byUuid.delete(lineage.uuid);
    for (const place of named) {
      if (byPlace.get(place)?.every(({ lineage }) => !byUuid.has(lineage.uuid)))
        warn(
          `found no other snapshot or btrfs backup of ${quote(series.prefix)} on the filesystem of ${quote(locationText(place.location))}`,
        );
    }
    // What this machine has need not travel.
    return new Donors(
      [...byUuid.values()].sort((one, other) => one.host.urlPrefix.length - other.host.urlPrefix.length),
    );
  }

  /** Those with the very same content: the snapshot, and its other backups. */
  twinsOf(lineage: Lineage): Donor[] {
    return this.all.filter((donor) => holdsSameContent(donor.lineage, lineage));
  }

  othersThan(twins: readonly Donor[]): Donor[] {
    return this.all.filter((donor) => !twins.includes(donor));
  }

  snapshotsNamed(name: string): Donor[] {
    return this.all.filter(({ name: own, lineage }) => own === name && lineage.readOnly && !lineage.receivedUuid);
  }
}
