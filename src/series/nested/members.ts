import { cached } from '../../base/collections.js';
import { type Logger, SILENT } from '../../base/context.js';
import { isIntact } from '../../plan/identity.js';
import { seriesKey } from '../../plan/names.js';
import type { Backup, Entry } from '../../plan/transfers.js';
import type { Catalog, CatalogSeries } from '../catalog.js';
import type { NestedIn } from '../claims.js';
import type { Origins } from '../origins.js';
import type { LeftOut } from '../records.js';
import { isLate } from '../store/arrivals.js';
import { outerNameOf, withoutCounter } from './names.js';

export interface Chosen {
  series: CatalogSeries;
  entry: Entry;
}

export interface NestedChoice extends Chosen {
  /** From the outermost subvolume. */
  path: string;
}

/** A backup whose name fits no series stands for one of its own. */
export function seriesFor(catalog: Catalog, backup: Backup): CatalogSeries {
  const entries = [Object.assign(backup, { time: backup.time ?? 0 })];
  return catalog.seriesOf(backup) ?? { key: '', prefix: '', claim: undefined, entries };
}

export interface Members {
  /** Outer ones first. */
  found: NestedChoice[];
  /** The paths of the nested subvolumes that belong to it, and have no backup here. */
  lacking: string[];
  /** False if only names told what belongs together. */
  isRecorded: boolean;
  /** What the run that made it did not back up with it. */
  leftOut: LeftOut[];
  /** Whether that run had rules for leaving files out. */
  isFiltered?: boolean;
}

/** Without a record, the names and times say what belongs together. */
function membersByName(catalog: Catalog, origins: Origins, { series: outermost, entry }: Chosen): Members {
  const members: Members = { found: [], lacking: [], leftOut: [], isRecorded: false };
  const ending = entry.name.slice(outermost.prefix.length);
  for (const each of catalog.series) {
    const { prefix, path = '' } = origins(each).nestedIn ?? {};
    if (prefix !== outermost.prefix) continue;
    const alike = each.entries.filter(({ name }) => withoutCounter(name) === withoutCounter(each.prefix + ending));
    // A snapshot is no part of a backup.
    const fitting = alike.filter(
      (member) =>
        !isLate(catalog, member) &&
        (!entry.lineage.receivedUuid || member.lineage.receivedUuid || !member.lineage.readOnly),
    );
    const sameRun =
      fitting.find(({ name }) => name === each.prefix + ending) ??
      fitting.findLast(
        ({ name, time }) => time === entry.time && !catalog.named(outermost.prefix + name.slice(each.prefix.length)),
      );
    if (sameRun) members.found.push({ series: each, entry: sameRun, path });
    else if (alike.length > fitting.length || each.entries.some(({ time }) => time < entry.time))
      members.lacking.push(path);
  }
  return members;
}

/** The backups of the nested subvolumes from the same run, and what it lacks. */
export async function chooseNested(catalog: Catalog, origins: Origins, chosen: Chosen, log: Logger): Promise<Members> {
  const { nested, leftOut = [], excludedFiles } = (await catalog.readRecordOf(chosen.entry.lineage, log)) ?? {};
  const members: Members = nested
    ? { found: [], lacking: [], leftOut, isRecorded: true }
    : membersByName(catalog, origins, chosen);
  members.isFiltered = excludedFiles !== undefined;
  const { arrivalOf } = catalog;
  for (const { path, identity } of nested ?? []) {
    // Anybody can send a backup under a known identity, so the first one counts.
    const copies = [...catalog.withIdentity(identity)].sort(
      (one, other) => (arrivalOf(one)?.generation ?? 0) - (arrivalOf(other)?.generation ?? 0),
    );
    const backup = copies.find(({ lineage }) => isIntact(lineage)) ?? copies[0];
    if (backup) members.found.push({ series: seriesFor(catalog, backup), entry: backup as Entry, path });
    else members.lacking.push(path);
  }
  members.found.sort((one, other) => one.path.length - other.path.length);
  return members;
}

/** Tells from a store alone whether a nested subvolume is gone: the newest outer backup was made later, and without it. */
export function departuresIn(catalog: Catalog): (key: string, nestedIn: NestedIn) => Promise<boolean> {
  const expected = new Map<string, Promise<Set<string>>>();
  const pathsIn = async ({ lineage }: Entry): Promise<Set<string>> => {
    // An archive's record may need a key.
    const record = catalog.target.isChained ? undefined : await catalog.readRecordOf(lineage, SILENT);
    const failed = record?.leftOut?.filter(({ reason }) => reason === 'failed');
    return new Set([...(record?.nested ?? []), ...(failed ?? [])].map(({ path }) => path));
  };
  return async (key, nestedIn) => {
    const [last, newest] = [key, seriesKey(nestedIn.prefix)].map((each) => catalog.entriesOf(each).at(-1));
    if (!newest) return false;
    const outerName = outerNameOf(nestedIn, last?.name ?? '');
    const isBehind =
      !last || (outerName !== newest.name && (catalog.named(outerName) !== undefined || last.time <= newest.time));
    return isBehind && !(await cached(expected, nestedIn.prefix, () => pathsIn(newest))).has(nestedIn.path);
  };
}
