import { basename } from 'node:path';
import type { Cleanup } from '../../base/async.js';
import { asError, isInterruption } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import type { Connections } from '../../hosts/connections.js';
import type { Host } from '../../hosts/host.js';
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
  connections: Connections;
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

async function subvolumesAt(config: TargetConfig, connections: Connections): Promise<Donor[]> {
  try {
    const target = await makeTarget(config, connections);
    if (!(target instanceof BtrfsTarget)) return [];
    await target.inspect();
    return await subvolumesNear(target.host, target.directory);
  } catch (thrown) {
    const error = asError(thrown);
    if (connections.context.signal.aborted && isInterruption(error)) throw error;
    connections.context.log.warning(
      `cannot look for copies in ${quote(locationText(config.location))}: ${error.message}`,
    );
    return [];
  }
}

/** The subvolumes, outside a store, that are related to one of its series. */
export class Donors {
  private constructor(private readonly all: Donor[]) {}

  static async find({ catalog, series, origin, places, connections }: Search): Promise<Donors> {
    const source = findSourceFilesystem(origin);
    const found = source === undefined ? [] : await subvolumesNear(connections.local, source);
    for (const place of places) found.push(...(await subvolumesAt(place, connections)));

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
