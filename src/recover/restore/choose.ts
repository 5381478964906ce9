import { SnapferryError, usageError } from '../../base/errors.js';
import { plural, quote } from '../../base/text.js';
import { isIntact } from '../../plan/identity.js';
import { formatTimestamp } from '../../plan/names.js';
import type { Catalog, CatalogEntry, CatalogSeries } from '../../series/catalog.js';

export interface Choice {
  prefix?: string | undefined;
  snapshot?: string | undefined;
  /** Milliseconds since the epoch. */
  before?: number | undefined;
}

export interface Chosen {
  series: CatalogSeries;
  entry: CatalogEntry;
}

export interface NestedChoice extends Chosen {
  /** From the outermost subvolume. */
  path: string;
}

function chooseSeries({ target, series }: Catalog, { prefix, snapshot }: Choice): CatalogSeries {
  const matching = series.filter((each) => {
    if (snapshot !== undefined)
      return each.entries.some(({ name }) => name === snapshot) && (prefix ?? each.prefix) === each.prefix;
    return prefix === undefined ? !each.record?.nestedIn : each.prefix === prefix;
  });
  const [only] = matching;
  if (only && matching.length === 1) return only;
  const listing = (only ? matching : series).map(
    (each) =>
      `\n  ${quote(each.prefix)}: ${plural(each.entries.length, 'backup')}${each.record ? ` of ${quote(`${each.record.owner.host}:${each.record.owner.source}`)}` : ''}`,
  );
  if (only)
    throw usageError(`${quote(target.label)} holds several series:${listing.join('')}`, 'Choose one with --prefix.');
  const wanted =
    snapshot !== undefined ? `backup ${quote(snapshot)}` : prefix !== undefined ? `series ${quote(prefix)}` : 'backups';
  throw new SnapferryError(
    'NOT_FOUND',
    `${quote(target.label)} has no ${wanted}${series.length > 0 ? '. It holds:' : ''}${listing.join('')}`,
  );
}

export function chooseBackup(catalog: Catalog, choice: Choice): Chosen {
  const series = chooseSeries(catalog, choice);
  const { snapshot, before = Number.POSITIVE_INFINITY } = choice;
  const entry = series.entries.findLast(({ name, time }) =>
    snapshot === undefined ? time <= before : name === snapshot,
  );
  if (!entry)
    throw new SnapferryError(
      'NOT_FOUND',
      `there is no backup from before ${formatTimestamp(before, '%F %T')}; the oldest is ${series.entries[0]?.name}`,
    );
  // Falling back on an older one unasked would hide the loss.
  if (!isIntact(entry.lineage) && !catalog.target.isChained && !(entry.lineage.readOnly && snapshot !== undefined)) {
    throw new SnapferryError('DAMAGED', `${quote(entry.name)} is writable, or was changed after it was received`, {
      hint: 'Choose one with --snapshot.',
    });
  }
  return { series, entry };
}

/** The backups of nested subvolumes from the same run, outer ones first, and the paths of those that have none from it. */
export function chooseNested(
  { series }: Catalog,
  { series: outermost, entry }: Chosen,
): { found: NestedChoice[]; lacking: string[] } {
  const found: NestedChoice[] = [];
  const lacking: string[] = [];
  const stamp = entry.name.slice(outermost.prefix.length);
  for (const each of series) {
    const { prefix, path = '' } = each.record?.nestedIn ?? {};
    if (prefix !== outermost.prefix) continue;
    const sameRun =
      each.entries.find(({ name }) => name === each.prefix + stamp) ??
      each.entries.findLast(({ time }) => time === entry.time);
    if (sameRun) found.push({ series: each, entry: sameRun, path });
    else if (each.entries.some(({ time }) => time < entry.time)) lacking.push(path);
  }
  return { found: found.sort((one, other) => one.path.length - other.path.length), lacking };
}
