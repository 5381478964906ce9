import type { Verdict } from '../../plan/retention.js';
import type { Backup, Entry } from '../../plan/transfers.js';
import type { Catalog } from '../../series/catalog.js';

/**
 * What may lie under an archive whose chain cannot be followed. A parent is nearly always an older one of its series. After a
 * rename it is of another, and for a snapshot that was sent late it is the next newer one.
 */
function mayLieUnder(link: Backup, items: readonly Entry[], catalog: Catalog): Entry[] {
  const isCut = link.needs !== undefined && !catalog.named(link.needs);
  if (!isCut && !link.hasUnknownNeeds) return [];
  const siblings = catalog.seriesOf(link)?.entries ?? [];
  const place = siblings.findIndex(({ name }) => name === link.name);
  const near = new Set(
    siblings.slice(0, link.hasUnknownNeeds && !link.isForeign ? place + 2 : place).map(({ name }) => name),
  );
  const isOfOtherSeries = (item: Entry): boolean => catalog.seriesOf(item) !== catalog.seriesOf(link);
  const isOlder = ({ time }: Entry): boolean => time <= (link.time ?? Infinity);
  return items.filter(
    (item) => near.has(item.name) || (link.hasUnknownNeeds && isOfOtherSeries(item) && isOlder(item)),
  );
}

/** An incremental archive is worth nothing without every stream that it builds on, whichever series it is of. */
export function keepChains(verdicts: Verdict<Entry>[], catalog: Catalog): void {
  if (!catalog.target.isChained) return;
  const items = verdicts.map(({ item }) => item);
  const verdictOf = new Map(verdicts.map((verdict) => [verdict.item.name, verdict]));
  const inDoubt = [...catalog.series.flatMap(({ entries }) => entries), ...catalog.others].filter(
    ({ hasUnknownNeeds }) => hasUnknownNeeds,
  );
  const waiting = [...items, ...items.flatMap(catalog.dependentsOf), ...inDoubt].filter(
    ({ name }) => verdictOf.get(name)?.keep !== false,
  );
  const keep = (name: string | undefined, reason: string): void => {
    const verdict = verdictOf.get(name ?? '');
    if (!verdict || verdict.keep) return;
    Object.assign(verdict, { keep: true, reasons: [reason] });
    waiting.push(verdict.item);
  };
  for (const link of waiting) {
    keep(link.needs, `${link.name} builds on it`);
    for (const { name } of mayLieUnder(link, items, catalog)) keep(name, `${link.name} may build on it`);
  }
}
