import { basename } from 'node:path';
import { mapLimited } from '../../base/async.js';
import { plural } from '../../base/text.js';
import { checkpointTag } from '../../hosts/checkpoint.js';
import { isIntact } from '../../plan/identity.js';
import { locationText } from '../../plan/location.js';
import { seriesKey } from '../../plan/names.js';
import type { Catalog, CatalogSeries } from '../../series/catalog.js';
import { departuresIn } from '../../series/nested/members.js';
import { belongsIn, outerNameOf } from '../../series/nested/names.js';
import type { FoundStore } from '../../series/store/find-stores.js';
import { restorableIn } from '../../series/store/restorable.js';
import { CLOCK_SKEW_MS, type Clock, isStale, newestOf, verificationOf } from './ages.js';
import type { SeriesStatus, StoreStatus } from './report.js';

/** With those that a client has claimed, and has not delivered a backup of. */
function allSeriesIn(catalog: Catalog): CatalogSeries[] {
  const empty = [...catalog.claims.sound].flatMap(([key, claim]) =>
    catalog.entriesOf(key).length > 0 ? [] : { key, prefix: claim.prefix ?? key, claim, entries: [] },
  );
  return [...catalog.series, ...empty].sort((one, other) => (one.prefix < other.prefix ? -1 : 1));
}

function describer(catalog: Catalog, clock: Clock): (series: CatalogSeries) => Promise<SeriesStatus> {
  const hasLeft = departuresIn(catalog);
  const isRestorable = restorableIn(catalog);
  return async ({ key, prefix, claim, entries }) => {
    const nestedIn = belongsIn(prefix, claim?.nestedIn) ? claim.nestedIn : undefined;
    const gone = nestedIn !== undefined && (await hasLeft(key, nestedIn));
    const intact = entries.filter(({ lineage }) => isIntact(lineage) && (!claim || lineage.receivedUuid));
    const backups = intact.filter(isRestorable);
    const last = backups.at(-1);
    // No backup is younger than its arrival, whatever its client says.
    const newest = newestOf(
      last && { name: last.name, time: Math.min(last.time, catalog.arrivalOf(last)?.time ?? Infinity) },
      clock,
    );
    const outer = nestedIn && catalog.entriesOf(seriesKey(nestedIn.prefix)).at(-1);
    const isBehind =
      !gone && last && outer && last.time < outer.time && outerNameOf(nestedIn, last.name) !== outer.name;
    const changed = entries.length - intact.length;
    const broken = intact.length - backups.length;
    const trouble = [
      !last && !gone && 'no backup yet',
      changed > 0 && `${plural(changed, 'backup')} ${catalog.target.isChained ? 'incomplete' : 'writable or changed'}`,
      broken > 0 && `${plural(broken, 'backup')} in a broken chain`,
      isBehind && `lacking in ${outer.name}`,
      last && last.time > clock.now + CLOCK_SKEW_MS && 'dated in the future',
      catalog.checkpointTags.has(checkpointTag(key)) && 'a transfer is unfinished',
      catalog.claims.unreadable.has(key) && 'its claim cannot be read',
    ];
    return {
      series: prefix,
      owner: claim ? { host: claim.owner.host, source: claim.owner.source } : null,
      nested_in: nestedIn?.prefix ?? null,
      gone,
      backup_count: backups.length,
      newest,
      stale: !gone && isStale(newest?.time, clock),
      ...(await verificationOf(catalog, key, backups, clock)),
      damaged: catalog.damagedIn(key),
      trouble: trouble.filter((each) => typeof each === 'string'),
    };
  };
}

/** Needs neither the sources nor their state. */
export async function storeStatus(
  { config, path, catalog, error }: FoundStore,
  prefix: string | undefined,
  clock: Clock,
): Promise<StoreStatus> {
  const store = locationText(config.location);
  const client = path || basename(store);
  const isWanted = (each: CatalogSeries): boolean =>
    prefix === undefined || [each.prefix, each.claim?.nestedIn?.prefix].includes(prefix);
  const series = catalog ? await mapLimited(allSeriesIn(catalog).filter(isWanted), 4, describer(catalog, clock)) : [];
  const stale = series.length > 0 ? series.some((each) => each.stale) : isStale(undefined, clock);
  return { store, client, error, stale, series };
}
