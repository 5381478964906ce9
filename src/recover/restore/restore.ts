import { resolve } from 'node:path';
import { withCleanup } from '../../base/async.js';
import type { Context } from '../../base/context.js';
import { asError, type SnapferryError, throwIfAborted, usageError } from '../../base/errors.js';
import { escapeRawBytes } from '../../base/raw-names.js';
import { quote } from '../../base/text.js';
import { type Connections, withConnections } from '../../hosts/connections.js';
import type { TargetConfig } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import { openCatalog } from '../../series/open-catalog.js';
import { readOrigins } from '../../series/origins.js';
import { restorableIn } from '../../series/store/restorable.js';
import { requireEncrypted, warnOfNewer } from './archives.js';
import { chooseBackup } from './choose.js';
import { normaliseSubpath } from './locate.js';
import type { Restored, RestoreRequest, Restoring } from './restoring.js';
import { restoreFiles } from './subpath.js';
import { restoreSubvolume } from './subvolume.js';

export interface RestoreReport extends Restored {
  backups: string;
  snapshot: string;
  prefix: string;
  dry_run: boolean;
  seconds: number;
  warnings: string[];
}

export interface Stores {
  /** The one with the newest backup that fits the request is used, and of several such the first that is sound. */
  candidates: readonly TargetConfig[];
  /** Places that a salvage may take data from, besides the candidates. */
  sources?: readonly TargetConfig[] | undefined;
}

type Picked = Pick<Restoring, 'catalog' | 'config' | 'origins' | 'chosen'>;

function isBetter(one: Picked, other: Picked): boolean {
  const isDamaged = ({ catalog, chosen: { entry } }: Picked): boolean =>
    catalog.damage.has(entry) || !restorableIn(catalog)(entry);
  const newerBy = one.chosen.entry.time - other.chosen.entry.time;
  return newerBy > 0 || (newerBy === 0 && isDamaged(other) && !isDamaged(one));
}

async function pickStore(
  { candidates }: Stores,
  request: RestoreRequest,
  connections: Connections,
  warn: Restoring['warn'],
): Promise<Picked & { failed: TargetConfig[] }> {
  let best: Picked | undefined;
  const failures = new Map<TargetConfig, SnapferryError>();
  for (const config of candidates) {
    try {
      const catalog = await openCatalog(config, connections);
      const origins = await readOrigins(catalog);
      const chosen = chooseBackup(catalog, origins, request);
      requireEncrypted({ catalog, request }, [chosen]);
      const picked = { catalog, config, origins, chosen };
      if (!best || isBetter(picked, best)) best = picked;
    } catch (thrown) {
      throwIfAborted(connections.context.signal);
      failures.set(config, asError(thrown));
    }
  }
  const [first, ...rest] = failures;
  for (const [{ location }, { message }] of best ? failures : rest)
    warn(`${quote(locationText(location))} is passed over: ${message}`);
  if (!best) throw first?.[1];
  return { ...best, failed: [...failures.keys()] };
}

function checkRequest({ snapshot, before, path, replace, into }: RestoreRequest): void {
  if (snapshot !== undefined && before !== undefined) throw usageError('use --snapshot or --before, not both');
  if (path !== undefined && replace)
    throw usageError('--replace swaps whole subvolumes, and cannot be used with --path');
  if (path !== undefined && into) throw usageError('--into is for whole subvolumes, and cannot be used with --path');
  if (path !== undefined) normaliseSubpath(path);
}

/** Needs nothing but the backups. */
export async function restoreBackup(
  stores: Stores,
  newPath: string,
  request: RestoreRequest,
  context: Context,
): Promise<RestoreReport> {
  checkRequest(request);
  const startedAt = performance.now();
  const warnings: string[] = [];
  const warn = (message: string): void => {
    if (warnings.includes(message)) return;
    warnings.push(message);
    context.log.warning(message);
  };
  const lists = { nested: [], left_out: [], incomplete: [], moved: [], left_to_do: [] };
  const result: Restored = { path: '', parent: null, stream_bytes: 0, replaced: null, ...lists };
  return withConnections(context, (connections) =>
    withCleanup(async (cleanup) => {
      const { failed, ...picked } = await pickStore(stores, request, connections, warn);
      const { catalog, config, chosen } = picked;
      const { label } = catalog.target;
      if (!catalog.isIndexed)
        warn(`the records in ${quote(label)} cannot be read, so names alone tell which backup is the newest`);
      const otherPlaces = stores.candidates.filter((each) => each !== config && !failed.includes(each));
      const places = { otherPlaces, sources: stores.sources ?? [] };
      const destination = resolve(newPath, request.into ? chosen.entry.name.replaceAll('/', '-') : '');
      const restoring = { ...picked, ...places, destination, request, result, connections, context, cleanup, warn };
      warnOfNewer(restoring);
      await (request.path === undefined ? restoreSubvolume(restoring) : restoreFiles(restoring, request.path));
      return {
        backups: label,
        snapshot: chosen.entry.name,
        prefix: chosen.series.prefix,
        dry_run: request.dryRun === true,
        ...result,
        path: escapeRawBytes(result.path),
        seconds: Math.round(performance.now() - startedAt) / 1000,
        warnings,
      };
    }),
  );
}
