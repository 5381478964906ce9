import { constants } from 'node:fs';
import { withCleanup } from '../base/async.js';
import type { Context } from '../base/context.js';
import { withConnections } from '../hosts/connections.js';
import { statIfThere } from '../hosts/local/descriptors.js';
import type { EntryStatus } from '../native/recovery.js';
import type { TargetConfig } from '../plan/job.js';
import type { Catalog, CatalogSeries } from '../series/catalog.js';
import { openCatalog } from '../series/open-catalog.js';
import { BtrfsTarget } from '../targets/btrfs-target.js';
import { Fetcher } from './fetch.js';
import { normaliseSubpath } from './restore/subpath.js';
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

const TYPES: Record<number, FileVersion['type']> = {
  [constants.S_IFREG]: 'file',
  [constants.S_IFDIR]: 'directory',
  [constants.S_IFLNK]: 'symlink',
};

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
  const path = normaliseSubpath(request.path);
  return withConnections(context, async (connections) => {
    const catalog = await openCatalog(config, connections);
    const { target } = catalog;
    const versions: FileVersion[] = [];
    for (const series of catalog.series) {
      const nestedIn = request.prefix === series.prefix ? undefined : series.claim?.nestedIn;
      if ((request.prefix ?? nestedIn?.prefix ?? series.prefix) !== (nestedIn?.prefix ?? series.prefix)) continue;
      if (nestedIn && !`${path}/`.startsWith(`${nestedIn.path}/`)) continue;
      const subpath = nestedIn ? path.slice(nestedIn.path.length + 1) || '.' : path;
      const statuses =
        target instanceof BtrfsTarget
          ? await target.statInBackups(
              series.entries.map(({ name }) => name),
              subpath,
            )
          : await statInArchives(catalog, series, config, subpath, request.scratch ?? DEFAULT_SCRATCH, context);
      for (const [index, { name }] of series.entries.entries()) {
        const status = statuses[index];
        if (!status) continue;
        if (JSON.stringify(status) !== JSON.stringify(statuses[index - 1])) {
          const modified = new Date(Number(status.modified) * 1000).toISOString();
          versions.push({
            type: TYPES[status.mode & constants.S_IFMT] ?? 'other',
            size_bytes: status.size,
            modified,
            backups: [],
          });
        }
        versions.at(-1)?.backups.push(name);
      }
    }
    return { location: target.label, path, versions };
  });
}
