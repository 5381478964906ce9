import { SnapferryError, usageError } from '../../base/errors.js';
import { listSome, plural, quote } from '../../base/text.js';
import { isIntact } from '../../plan/identity.js';
import { formatTimestamp } from '../../plan/names.js';
import type { Catalog, CatalogSeries } from '../../series/catalog.js';
import { type Chosen, seriesFor } from '../../series/nested/members.js';
import type { Origins } from '../../series/origins.js';
import { pathInSource } from '../origin.js';
import { tamperingWith } from '../tampering.js';

export interface Choice {
  prefix?: string | undefined;
  snapshot?: string | undefined;
  /** Milliseconds since the epoch. */
  before?: number | undefined;
  /** The path of the source whose series is wanted. */
  ofSource?: string | undefined;
  path?: string | undefined;
}

/** Of several series, those of the source that is named, or else of the innermost one that a real path lies in. */
function narrow(all: CatalogSeries[], origins: Origins, { ofSource, path }: Choice): CatalogSeries[] {
  const own = all.filter((each) => ofSource !== undefined && origins(each).source === ofSource);
  // A store with only another source's backups must not pass for this one's.
  const isOfUnknownSource = (each: CatalogSeries): boolean => origins(each).source === undefined;
  if (ofSource !== undefined) return own.length > 0 ? own : all.filter(isOfUnknownSource);
  const depths = all.map((each) => (path ? pathInSource(path, origins(each))?.length : undefined) ?? Infinity);
  const least = depths.reduce((one, other) => Math.min(one, other), Infinity);
  return all.filter((_each, index) => depths[index] === least);
}

function chooseSeries({ target, series, claims }: Catalog, origins: Origins, choice: Choice): CatalogSeries {
  const { prefix, snapshot } = choice;
  const named = series.filter((each) => {
    if (snapshot !== undefined)
      return each.entries.some(({ name }) => name === snapshot) && (prefix ?? each.prefix) === each.prefix;
    return prefix === undefined ? !origins(each).nestedIn : each.prefix === prefix;
  });
  const matching = prefix === undefined && snapshot === undefined ? narrow(named, origins, choice) : named;
  const [only] = matching;
  if (only && matching.length === 1) return only;
  const listing = (only ? matching : series).map(
    (each) =>
      `\n  ${quote(each.prefix)}: ${plural(each.entries.length, 'backup')}${each.claim ? ` of ${quote(`${each.claim.owner.host}:${each.claim.owner.source}`)}` : ''}`,
  );
  if (only)
    throw usageError(`${quote(target.label)} holds several series:${listing.join('')}`, 'Choose one with --prefix.');
  const wanted =
    snapshot !== undefined
      ? `backup ${quote(snapshot)}`
      : prefix !== undefined
        ? `series ${quote(prefix)}`
        : `backups${choice.ofSource ? ` of ${quote(choice.ofSource)}` : ''}`;
  const begun = [...claims.sound].flatMap(([key, { owner }]) =>
    series.some((each) => each.key === key) ? [] : quote(`${owner.host}:${owner.source}`),
  );
  const hint =
    begun.length > 0 ? `Runs were started for ${listSome(begun)}, but it holds no backup from them.` : undefined;
  throw new SnapferryError(
    'NOT_FOUND',
    `${quote(target.label)} has no ${wanted}${series.length > 0 ? '. It holds:' : ''}${listing.join('')}`,
    { hint },
  );
}

export function chooseBackup(
  catalog: Catalog,
  origins: Origins,
  choice: Choice & { salvage?: boolean | undefined },
): Chosen {
  const stranger = catalog.others.find(({ name, lineage }) => name === choice.snapshot && lineage.receivedUuid);
  const series = stranger ? seriesFor(catalog, stranger) : chooseSeries(catalog, origins, choice);
  const { snapshot, before = Number.POSITIVE_INFINITY } = choice;
  const entry = series.entries.findLast(({ name, time }) =>
    snapshot === undefined ? time <= before : name === snapshot,
  );
  if (!entry)
    throw new SnapferryError(
      'NOT_FOUND',
      `there is no backup from before ${formatTimestamp(before, '%F %T')}; the oldest is ${series.entries[0]?.name}`,
    );
  // Falling back on an older one unasked would hide the loss. Without a claim, it may be a snapshot among backups.
  const isSuspect = !catalog.target.isChained && (series.claim !== undefined || !isIntact(entry.lineage));
  const tampering = isSuspect && tamperingWith(series)(entry);
  if (tampering && !choice.salvage && !(entry.lineage.readOnly && snapshot !== undefined)) {
    throw new SnapferryError('DAMAGED', `${quote(entry.name)} is not as it was backed up: ${tampering}`, {
      hint: 'Choose another with --snapshot, or take it as it is with --salvage.',
    });
  }
  return { series, entry };
}
