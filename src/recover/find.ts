import { join } from 'node:path';
import { append, cached } from '../base/collections.js';
import type { Context } from '../base/context.js';
import { asError, failureOf, usageError } from '../base/errors.js';
import { escapeRawBytes } from '../base/raw-names.js';
import { withConnections } from '../hosts/connections.js';
import { type Query, Search, type SearchStep } from '../native/search.js';
import type { TargetConfig } from '../plan/job.js';
import type { Backup } from '../plan/transfers.js';
import type { Catalog, CatalogSeries } from '../series/catalog.js';
import { openCatalog } from '../series/open-catalog.js';
import type { Origin } from '../series/origins.js';
import type { ArchiveTarget } from '../targets/archive/archive-target.js';
import { BtrfsTarget } from '../targets/btrfs-target.js';
import { isDamage } from './fetch.js';
import { partsOf, pathInSource } from './origin.js';
import { chainTo, NO_LOCAL_COPY } from './route.js';
import { type FileVersion, versionOf } from './versions.js';

export interface FindRequest {
  pattern: string;
  prefix?: string | undefined;
  ignoreCase?: boolean | undefined;
}

export interface Match {
  /** From the root of the outermost subvolume. */
  path: string;
  prefix: string;
  /** Oldest first. */
  versions: FileVersion[];
  /** The first backup after its last version, unless the newest has it. */
  gone_since: string | null;
}

export interface FindReport {
  location: string;
  pattern: string;
  matches: Match[];
  /** The directories that could not be searched. `.` is the whole backup. */
  unsearched: { backup: string; path: string }[];
}

/** A pattern fits the end of a path. One that begins with `/` or `./` fits all of it. */
function globsFor(pattern: string, origin: Origin): string[] {
  const plain = pattern.replace(/^(\.?\/)+|\/+$/g, '');
  if (!/^\.?\//.test(pattern)) return [`**/${plain}`];
  const real = pattern.startsWith('/') ? pathInSource(`/${plain}`, origin) : undefined;
  return real === undefined ? [plain] : [plain, real];
}

/** Reads each stream once where a chain goes straight on, and keeps only the names. */
async function searchArchives(
  catalog: Catalog,
  series: CatalogSeries,
  query: Query,
  context: Context,
): Promise<SearchStep[]> {
  const target = catalog.target as ArchiveTarget;
  const search = new Search(query, context.signal);
  const damaged = new Set<string>();
  const read = async (link: Backup): Promise<void> => {
    const leg = await target.send(link, context.signal);
    const failure = await failureOf(() => search.follow(leg.spec.fd));
    await leg.finish(failure, false);
  };
  const steps: SearchStep[] = [];
  let last: string | undefined;
  for (const entry of series.entries) {
    const { links, missing } =
      entry.needs !== undefined && entry.needs === last
        ? { links: [entry], missing: undefined }
        : chainTo(catalog, entry, NO_LOCAL_COPY);
    let isWhole = missing === undefined && links.every(({ name, lineage }) => lineage.readOnly && !damaged.has(name));
    for (const link of links) {
      const failure = isWhole ? await failureOf(() => read(link)) : undefined;
      if (!failure) continue;
      if (!isDamage(asError(failure))) throw failure;
      context.log.warning(failure.message);
      damaged.add(link.name);
      isWhole = false;
    }
    steps.push(isWhole ? await search.inStreams() : { changes: [], unreadable: [''] });
    last = isWhole ? entry.name : undefined;
  }
  return steps;
}

function toMatches(steps: readonly SearchStep[], names: readonly string[], root: string, prefix: string): Match[] {
  const histories = new Map<string, { at: number; status: SearchStep['changes'][number]['status'] }[]>();
  for (const [at, { changes }] of steps.entries())
    for (const { path, status } of changes) append(histories, path, { at, status });
  // Many files begin and end together, and then share one list.
  const runs = new Map<string, string[]>();
  const run = (from: number, to: number): string[] =>
    cached(runs, `${from} ${to}`, () =>
      names.slice(from, to).filter((_name, index) => !steps[from + index]?.unreadable.includes('')),
    );
  return [...histories].map(([path, history]) => {
    const versions = history.flatMap(({ at, status }, index) =>
      status ? { ...versionOf(status), backups: run(at, history[index + 1]?.at ?? names.length) } : [],
    );
    const last = history.at(-1);
    const goneSince = last && !last.status ? names[last.at] : undefined;
    return { path: escapeRawBytes(root + path), prefix, versions, gone_since: goneSince ?? null };
  });
}

export function findPaths(config: TargetConfig, request: FindRequest, context: Context): Promise<FindReport> {
  const { pattern, ignoreCase = false } = request;
  if (/^[./]*$/.test(pattern) || pattern.length > 1024)
    throw usageError('the pattern must name a file, in at most 1024 characters');
  return withConnections(context, async (connections) => {
    const catalog = await openCatalog(config, connections);
    const { target } = catalog;
    const report: FindReport = {
      location: target.label,
      pattern: escapeRawBytes(pattern),
      matches: [],
      unsearched: [],
    };
    for (const { series, nestedIn, prefix, outermost = {} } of await partsOf(catalog, request.prefix)) {
      const root = nestedIn ? `${nestedIn.path}/` : '';
      const query = { patterns: globsFor(pattern, outermost), prefix: root, ignoreCase };
      const steps =
        target instanceof BtrfsTarget
          ? await target.host.search(
              series.entries.map(({ name }) => target.pathOf(name)),
              query,
              context.signal,
            )
          : await searchArchives(catalog, series, query, context);
      // A restore takes the name of the outermost backup from the same run.
      const names = series.entries.map(
        ({ name }) => catalog.named(nestedIn ? prefix + name.slice(series.prefix.length) : name)?.name ?? name,
      );
      report.matches = report.matches.concat(toMatches(steps, names, root, prefix));
      for (const [at, { unreadable }] of steps.entries())
        for (const path of unreadable)
          report.unsearched.push({
            backup: names[at] ?? '',
            path: escapeRawBytes(join(root, path, '.').replace(/\/$/, '')),
          });
    }
    report.matches.sort((one, other) => (one.prefix + one.path < other.prefix + other.path ? -1 : 1));
    return report;
  });
}
