import { join } from 'node:path';
import type { Logger } from '../base/context.js';
import { SnapferryError } from '../base/errors.js';
import { quote } from '../base/text.js';
import type { Connections } from '../hosts/connections.js';
import type { TargetConfig } from '../plan/job.js';
import { SeriesNames, splitName } from '../plan/names.js';
import type { Backup } from '../plan/transfers.js';
import { makeTarget } from '../targets/make-target.js';
import type { Naming, Target } from '../targets/target.js';
import { SNAPPER_NAMING } from './layouts/snapper.js';
import { parseTimeshiftName } from './layouts/timeshift.js';
import { RECORD_SUFFIX, readSeriesRecords, type SeriesRecord } from './ownership.js';

export interface CatalogEntry extends Backup {
  time: number;
}

export interface CatalogSeries {
  /** For another tool's layout: `snapper`, or `timeshift-` and the subvolume's name. */
  prefix: string;
  record: SeriesRecord | undefined;
  /** Oldest first. */
  entries: CatalogEntry[];
}

/** What a folder or store holds, worked out from that place alone. */
export interface Catalog {
  target: Target;
  series: CatalogSeries[];
  /** Subvolumes and archives whose names belong to no series. */
  others: Backup[];
}

/** All that it holds, in a series or not, since an archive's chain can lead through either. */
export function backupsByName({ series, others }: Catalog): Map<string, Backup> {
  return new Map([...others, ...series.flatMap(({ entries }) => entries)].map((each) => [each.name, each]));
}

async function readRecords(target: Target, log: Logger): Promise<Map<string, SeriesRecord>> {
  // Only root can enter the private folder, and names say most of what is in it.
  const names = await target.listRecords().catch(() => []);
  const keys = names.filter((name) => name.endsWith(RECORD_SUFFIX)).map((name) => name.slice(0, -RECORD_SUFFIX.length));
  const records = await readSeriesRecords(target, keys, log);
  return new Map(records.flatMap((record, index) => (record ? [[record.prefix ?? keys[index] ?? '', record]] : [])));
}

async function readCatalog(target: Target, log: Logger): Promise<Catalog> {
  const records = await readRecords(target, log);
  const recorded = [...records.values()].flatMap(({ prefix, timestampFormat }) =>
    prefix === undefined ? [] : new SeriesNames(prefix, timestampFormat),
  );
  const placed = new Map<string, { prefix: string; time: number; sequence: number }>();
  const place = (name: string, sideText: string | undefined): ReturnType<typeof splitName> => {
    const timeshift = parseTimeshiftName(name);
    const snapperTime = SNAPPER_NAMING.timeOf(name, sideText);
    if (timeshift) return { prefix: `timeshift-${timeshift.member}`, time: timeshift.time, sequence: 0 };
    if (snapperTime !== undefined) return { prefix: 'snapper', time: snapperTime, sequence: Number.parseInt(name, 10) };
    const [known] = recorded.flatMap((names) =>
      [names.parse(name)].flatMap((parsed) => (parsed ? { ...parsed, prefix: names.prefix } : [])),
    );
    return known ?? (name.includes('/') ? undefined : splitName(name));
  };
  const naming: Naming = {
    ...SNAPPER_NAMING,
    timeOf: (name, sideText) => {
      const found = place(name, sideText);
      if (found) placed.set(name, found);
      return found?.time;
    },
  };
  const backups = await target.backups(naming);
  const series = new Map<string, CatalogSeries>();
  for (const backup of backups) {
    const { prefix, time } = placed.get(backup.name) ?? {};
    if (prefix === undefined || time === undefined) continue;
    if (!series.has(prefix)) series.set(prefix, { prefix, record: records.get(prefix), entries: [] });
    series.get(prefix)?.entries.push({ ...backup, time });
  }
  const sequence = ({ name }: Backup): number => placed.get(name)?.sequence ?? 0;
  for (const { entries } of series.values())
    entries.sort((one, other) => one.time - other.time || sequence(one) - sequence(other));
  // What lies one folder down and fits no layout belongs to another target.
  const others = backups.filter(({ name }) => !placed.has(name) && !name.includes('/'));
  return { target, series: [...series.values()].sort((one, other) => (one.prefix < other.prefix ? -1 : 1)), others };
}

const SNAPSHOT_FOLDERS = ['.snapshots', 'snapshot', '.btrfs-backup-ng/snapshots'];

/** The catalog of a target or a snapshot folder. A source subvolume stands for its snapshot folder. */
export async function openCatalog(config: TargetConfig, connections: Connections): Promise<Catalog> {
  const { location } = config;
  const read = async (each: TargetConfig): Promise<Catalog> => {
    const target = await makeTarget(each, connections);
    if (!(await target.inspect()).exists)
      throw new SnapferryError('NOT_FOUND', `${quote(target.label)} does not exist`);
    return readCatalog(target, connections.context.log);
  };
  const catalog = await read(config);
  if (catalog.series.length > 0 || location.kind !== 'btrfs') return catalog;
  for (const folder of SNAPSHOT_FOLDERS) {
    const inner = await read({ ...config, location: { ...location, path: join(location.path, folder) } }).catch(
      () => undefined,
    );
    if (inner?.series.length) return inner;
  }
  return catalog;
}
