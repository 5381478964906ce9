import { resolve } from 'node:path';
import { withCleanup } from '../../base/async.js';
import type { Context } from '../../base/context.js';
import { usageError } from '../../base/errors.js';
import { withConnections } from '../../hosts/connections.js';
import type { TargetConfig } from '../../plan/job.js';
import { openCatalog } from '../../series/open-catalog.js';
import { type Choice, chooseBackup } from './choose.js';
import { normaliseSubpath, restoreFiles } from './subpath.js';
import { type Restored, restoreSubvolume } from './subvolume.js';

export interface RestoreRequest extends Choice {
  /** Only this file or directory of the backup. */
  path?: string | undefined;
  replace?: boolean | undefined;
  /** False builds on no local snapshot, for when the local data may be damaged. */
  incremental?: boolean | undefined;
  /** Where a backup may be unpacked in order to get files out of it. */
  scratch?: string | undefined;
}

export interface RestoreReport extends Restored {
  backups: string;
  snapshot: string;
  prefix: string;
  seconds: number;
  warnings: string[];
}

/** Needs nothing but the backups. */
export async function restoreBackup(
  config: TargetConfig,
  newPath: string,
  request: RestoreRequest,
  context: Context,
): Promise<RestoreReport> {
  if (request.snapshot !== undefined && request.before !== undefined)
    throw usageError('use --snapshot or --before, not both');
  if (request.path !== undefined && request.replace)
    throw usageError('--replace swaps whole subvolumes, and cannot be used with --path');
  const subpath = request.path === undefined ? undefined : normaliseSubpath(request.path);
  const startedAt = performance.now();
  const warnings: string[] = [];
  const warn = (message: string): void => {
    warnings.push(message);
    context.log.warning(message);
  };
  return withConnections(context, (connections) =>
    withCleanup(async (cleanup) => {
      const catalog = await openCatalog(config, connections);
      const chosen = chooseBackup(catalog, request);
      const { replace = false, incremental = true, scratch } = request;
      const common = { catalog, config, chosen, path: resolve(newPath), replace, incremental, context, cleanup, warn };
      const restored = await (subpath === undefined
        ? restoreSubvolume(common)
        : restoreFiles({ ...common, subpath, scratch, connections }));
      const seconds = Math.round(performance.now() - startedAt) / 1000;
      return {
        backups: catalog.target.label,
        snapshot: chosen.entry.name,
        prefix: chosen.series.prefix,
        ...restored,
        seconds,
        warnings,
      };
    }),
  );
}
