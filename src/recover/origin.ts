import { closeSync } from 'node:fs';
import { dirname, relative } from 'node:path';
import { openDirectory } from '../base/files.js';
import { isWithin } from '../base/paths.js';
import { isSubvolumeRoot } from '../hosts/local/descriptors.js';
import { readMounts } from '../hosts/local/probe.js';
import { filesystemInfo, subvolumeInfo } from '../native/subvolumes.js';
import type { Catalog, CatalogSeries } from '../series/catalog.js';
import type { NestedIn } from '../series/claims.js';
import { type Origin, readOrigins } from '../series/origins.js';

/** A series as a part of its outermost subvolume, from whose root users give paths. */
export interface Part {
  series: CatalogSeries;
  nestedIn: NestedIn | undefined;
  /** The outermost subvolume's. */
  prefix: string;
  /** Unset if the store lacks the outermost subvolume's series. */
  outermost: Origin | undefined;
  own: Origin;
}

/** All series, or those that belong to `wanted`. A nested one that is named by its own prefix stands alone. */
export async function partsOf(catalog: Catalog, wanted: string | undefined): Promise<Part[]> {
  const origins = await readOrigins(catalog);
  const byPrefix = new Map(catalog.series.map((series) => [series.prefix, origins(series)]));
  return catalog.series.flatMap((series) => {
    const nestedIn = wanted === series.prefix ? undefined : origins(series).nestedIn;
    const prefix = nestedIn?.prefix ?? series.prefix;
    return (wanted ?? prefix) === prefix
      ? { series, nestedIn, prefix, outermost: byPrefix.get(prefix), own: origins(series) }
      : [];
  });
}

function lookAt<T>(path: string, look: (fd: number) => T): T | undefined {
  try {
    const fd = openDirectory(path);
    try {
      return look(fd);
    } finally {
      closeSync(fd);
    }
  } catch {
    return undefined;
  }
}

/** Where an absolute path lies in the source, if it does: under its recorded path, or wherever this machine shows it. */
export function pathInSource(path: string, { source, subvolume }: Origin): string | undefined {
  if (!path.startsWith('/')) return undefined;
  const isSource = (fd: number): boolean => isSubvolumeRoot(fd) && subvolumeInfo(fd).uuid === subvolume;
  if (source !== undefined && isWithin(path, source)) return relative(source, path) || '.';
  for (let above = path; subvolume; above = dirname(above)) {
    if (lookAt(above, isSource)) return relative(above, path) || '.';
    if (above === '/') break;
  }
  return undefined;
}

/** A directory on the source's filesystem, if this machine has that mounted anywhere. */
export function findSourceFilesystem({ source, filesystem }: Origin): string | undefined {
  if (!filesystem) return undefined;
  const mounted = readMounts().flatMap(({ type, mountPoint }) => (type === 'btrfs' ? mountPoint : []));
  // The recorded path goes first, since a cloned disk has the same UUID.
  const nearest = mounted
    .filter((point) => isWithin(source ?? '', point))
    .sort((one, other) => other.length - one.length);
  return [...nearest, ...mounted].find((point) => lookAt(point, filesystemInfo)?.uuid === filesystem);
}
