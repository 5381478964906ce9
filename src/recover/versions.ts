import { constants } from 'node:fs';
import { withCleanup } from '../base/async.js';
import type { Context } from '../base/context.js';
import { isWithin } from '../base/paths.js';
import { escapeRawBytes } from '../base/raw-names.js';
import { withConnections } from '../hosts/connections.js';
import { statIfThere } from '../hosts/local/descriptors.js';
import type { EntryStatus } from '../native/recovery.js';
import type { TargetConfig } from '../plan/job.js';
import type { Catalog, CatalogSeries } from '../series/catalog.js';
import { openCatalog } from '../series/open-catalog.js';
import { BtrfsTarget } from '../targets/btrfs-target.js';
import { Fetcher } from './fetch.js';
import { partsOf } from './origin.js';
import { meaningsOf, normaliseSubpath } from './restore/locate.js';
import { DEFAULT_SCRATCH, Workbench } from './workbench.js';

export interface FileVersion {
  type: 'file' | 'directory' | 'symlink' | 'other';
  size_bytes: number;
  modified: string;
  /** The run of backups that hold it, oldest first. */
  backups: string[];
}

export interface VersionsReport {
  location: string;
  path: string;
  versions: FileVersion[];
}

const LATEST_DATE = 8.64e15;

const TYPES: Record<number, FileVersion['type']> = {
  [constants.S_IFREG]: 'file',
  [constants.S_IFDIR]: 'directory',
  [constants.S_IFLNK]: 'symlink',
};

export const versionOf = ({ mode, size, modified }: EntryStatus): Omit<FileVersion, 'backups'> => ({
  type: TYPES[mode & constants.S_IFMT] ?? 'other',
  size_bytes: size,
  // A file's time can lie beyond what a Date holds.
  modified: new Date(Math.max(Math.min(Number(modified) * 1000, LATEST_DATE), -LATEST_DATE)).toISOString(),
});

function statInArchives(
  catalog: Catalog,
  series: CatalogSeries,
  config: TargetConfig,
  subpath: string,
  scratch: string,
  context: Context,
): Promise<(EntryStatus | undefined)[]> {
  return withCleanup(async (cleanup) => {
    const found = new Map<string, EntryStatus | undefined>();
    const fetcher = new Fetcher(catalog, config, await Workbench.anywhere(scratch, cleanup, context), context);
    const failures = await fetcher.replay(
      series.entries,
      series,
      async ({ name }, fd) => void found.set(name, statIfThere(fd, subpath)),
    );
    for (const { message } of failures.values()) context.log.warning(message);
    return series.entries.map(({ name }) => found.get(name));
  });
}

/** The versions of one file, told apart by type, size and mtime. Archives have no index, so each is unpacked to look. */
export function listVersions(
  config: TargetConfig,
  request: { path: string; prefix?: string | undefined; scratch?: string | undefined },
  context: Context,
): Promise<VersionsReport> {
  normaliseSubpath(request.path);
  return withConnections(context, async (connections) => {
    const catalog = await openCatalog(config, connections);
    const { target } = catalog;
    const statusesAt = (series: CatalogSeries, subpath: string): Promise<(EntryStatus | undefined)[]> =>
      target instanceof BtrfsTarget
        ? target.statInBackups(
            series.entries.map(({ name }) => name),
            subpath,
          )
        : statInArchives(catalog, series, config, subpath, request.scratch ?? DEFAULT_SCRATCH, context);
    const report: VersionsReport = {
      location: target.label,
      path: escapeRawBytes(normaliseSubpath(request.path)),
      versions: [],
    };
    for (const { series, nestedIn, outermost, own } of await partsOf(catalog, request.prefix)) {
      for (const path of meaningsOf(request.path, outermost ?? own)) {
        if (nestedIn && !isWithin(path, nestedIn.path)) continue;
        const statuses = await statusesAt(series, nestedIn ? path.slice(nestedIn.path.length + 1) || '.' : path);
        for (const [index, { name }] of series.entries.entries()) {
          const status = statuses[index];
          if (!status) continue;
          if (JSON.stringify(status) !== JSON.stringify(statuses[index - 1]))
            report.versions.push({ ...versionOf(status), backups: [] });
          report.versions.at(-1)?.backups.push(name);
        }
        if (statuses.some(Boolean)) break;
      }
    }
    return report;
  });
}
