import { plural } from '../../base/text.js';
import { formatSeconds } from '../../base/units.js';
import type { Newest, SeriesStatus, StoreStatus, TargetStatus, VolumeStatus } from '../../operate/status/report.js';
import { table } from '../table.js';

const newestCells = (newest: Newest | null): string[] =>
  newest ? [newest.name, formatSeconds(newest.age_seconds)] : ['none', ''];

function alarms({ stale, unverified, damaged }: SeriesStatus | TargetStatus): string[] {
  return [
    stale ? 'STALE' : [],
    damaged.length > 0 ? `${damaged.length} DAMAGED` : [],
    unverified ? 'UNVERIFIED' : [],
  ].flat();
}

/** One line for each client and series. */
export function storesText(stores: readonly StoreStatus[], now: string): string[] {
  const ago = (time: string | null): string =>
    time ? `${formatSeconds(Math.max(Date.parse(now) - Date.parse(time), 0) / 1000)} ago` : 'never';
  const rows = stores.flatMap(({ client, series, error, stale }) =>
    series.length === 0
      ? [[client, '', '', '', '', '', [stale ? 'STALE' : [], error?.message ?? 'no backup yet'].flat().join(', ')]]
      : series.map((each) => [
          client,
          each.series,
          ...newestCells(each.newest),
          String(each.backup_count),
          ago(each.last_verify),
          [...alarms(each), ...each.trouble, ...(each.gone ? ['its subvolume is gone'] : [])].join(', '),
        ]),
  );
  return rows.length > 0
    ? [table([['client', 'series', 'newest', 'age', 'count', 'last verify', 'trouble'], ...rows])]
    : [];
}

/** One line for each series of a store and each target that it is copied to. */
export function copiesText(volumes: readonly VolumeStatus[]): string[] {
  const rows = volumes.flatMap(({ source, series, targets, error }) =>
    error
      ? [[source, '', '', '', '', error.message]]
      : targets.map((each) => [
          each.target,
          series ?? '',
          ...newestCells(each.newest),
          each.pending.length > 0 ? plural(each.pending.length, 'backup') : '',
          [
            ...alarms(each),
            each.reachable ? [] : each.optional ? 'away' : 'UNREACHABLE',
            each.last_error?.message ?? [],
          ]
            .flat()
            .join(', '),
        ]),
  );
  return rows.length > 0 ? [table([['copy', 'series', 'newest', 'age', 'pending', 'trouble'], ...rows])] : [];
}
