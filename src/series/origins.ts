import { dirname, relative } from 'node:path';
import { SILENT } from '../base/context.js';
import { isRecord, parseJson } from '../base/state-file.js';
import type { Catalog, CatalogSeries } from './catalog.js';
import { isNestedIn, type NestedIn, type Owner } from './claims.js';
import { belongsIn, nestedPrefix } from './nested/names.js';

/** What a series is of, as far as its store tells. */
export interface Origin extends Partial<Owner> {
  nestedIn?: NestedIn | undefined;
}

export type Origins = (series: CatalogSeries) => Origin;

/** A snapshot folder has no claims, but the records of its snapshots, or at least the state of its source. */
async function originOf(catalog: Catalog, { key, claim, entries }: CatalogSeries): Promise<Origin> {
  if (claim) return { ...claim.owner, nestedIn: claim.nestedIn };
  const recorded = entries.findLast(({ stamp }) => stamp);
  const record = recorded && (await catalog.readRecordOf(recorded.lineage, SILENT));
  if (record) {
    const { host, path, filesystem, subvolume } = record.source;
    const nestedIn = isNestedIn(record.nestedIn) ? record.nestedIn : undefined;
    return { host, source: path, filesystem, subvolume: subvolume ?? undefined, nestedIn };
  }
  const file = `${key}.source.json`;
  const state = parseJson((catalog.files.has(file) && (await catalog.target.readRecords([file]))[0]) || '');
  if (!isRecord(state) || typeof state.source !== 'string') return {};
  return { source: state.source, nestedIn: isNestedIn(state.nestedIn) ? state.nestedIn : undefined };
}

export async function readOrigins(catalog: Catalog): Promise<Origins> {
  const { series } = catalog;
  const origins = new Map<string, Origin>();
  for (const each of series) origins.set(each.key, await originOf(catalog, each));
  const bySource = new Map(series.map((each) => [origins.get(each.key)?.source, each]));
  // The first release's state does not say where a nested subvolume belongs, but its prefix does.
  for (const { key, prefix, claim } of series) {
    const origin = origins.get(key) ?? {};
    const { source = '/' } = origin;
    if (!belongsIn(prefix, origin.nestedIn)) origin.nestedIn = undefined;
    for (let above = source; !claim && !origin.nestedIn && above !== dirname(above); ) {
      above = dirname(above);
      const [outer, path] = [bySource.get(above), relative(above, source)];
      if (outer && nestedPrefix(outer.prefix, path) === prefix) origin.nestedIn = { prefix: outer.prefix, path };
    }
  }
  return ({ key }) => origins.get(key) ?? {};
}
