import { withoutCredentials } from '../../base/secrets.js';
import { printable } from '../../base/text.js';
import type { SeriesStatus, StoreStatus, TargetStatus, VolumeStatus } from '../../operate/status/report.js';
import type { FullStatus } from './status.js';

/** Null leaves the sample out. */
type Value = number | boolean | null;
type Gauge<Subject> = [name: string, help: string, value: (subject: Subject) => Value];
type Sample<Subject> = [labels: Record<string, string>, subject: Subject];

/** Never is 0, so that an alert on age fires for it too. */
const epoch = (time: string | null | undefined): number => (time ? Math.floor(Date.parse(time) / 1000) : 0);

const LAST_VERIFY = 'Since when all its data has been read by a verify.';

const VOLUME_GAUGES: Gauge<VolumeStatus>[] = [
  ['source_up', 'Whether the source could be read.', ({ error }) => !error],
  ['source_failed', 'Whether the last run failed at the source.', ({ last_error }) => last_error !== null],
  ['source_free_bytes', "Free space on the source's filesystem.", ({ free_bytes }) => free_bytes],
  ['snapshots', 'Snapshots at the source.', ({ error, snapshot_count }) => (error ? null : snapshot_count)],
  ['pins', 'Pins that keep a snapshot for a disk.', ({ error, pins }) => (error ? null : pins.length)],
  ['newest_snapshot_timestamp_seconds', 'When the newest snapshot was taken.', ({ newest }) => epoch(newest?.time)],
];

const TARGET_GAUGES: Gauge<TargetStatus>[] = [
  ['target_up', 'Whether the target could be reached.', ({ reachable }) => reachable],
  ['target_failed', 'Whether the last run failed at the target.', ({ last_error }) => last_error !== null],
  ['target_free_bytes', 'Free space at the target.', ({ free_bytes }) => free_bytes],
  ['target_size_bytes', "The size of the target's filesystem.", ({ total_bytes }) => total_bytes],
  ['backups', 'Backups at the target.', ({ backup_count }) => backup_count],
  [
    'damaged_backups',
    'Backups that a verify has found damaged.',
    (each) => (each.reachable ? each.damaged.length : null),
  ],
  ['pending_snapshots', 'Snapshots that the target still lacks.', ({ pending }) => pending.length],
  [
    'newest_backup_timestamp_seconds',
    'When the snapshot of the newest backup was taken.',
    ({ newest }) => epoch(newest?.time),
  ],
  ['newest_backup_age_seconds', 'The age of the newest backup.', ({ newest }) => newest?.age_seconds ?? null],
  [
    'last_success_timestamp_seconds',
    'When a run last left the target up to date.',
    ({ last_success }) => epoch(last_success),
  ],
  ['last_verify_timestamp_seconds', LAST_VERIFY, (each) => (each.reachable ? epoch(each.last_verify) : null)],
];

const STALE_GAUGE: Gauge<{ stale: boolean }> = [
  'backup_stale',
  'Whether the newest backup is older than --max-age.',
  ({ stale }) => stale,
];

const UNVERIFIED_GAUGE: Gauge<{ unverified: boolean }> = [
  'unverified',
  'Whether the last verify is older than --max-unverified.',
  ({ unverified }) => unverified,
];

const STORE_GAUGES: Gauge<StoreStatus>[] = [['store_up', 'Whether the store could be read.', ({ error }) => !error]];

// A nested subvolume that is gone has no age, or it would set off alerts for ever.
const SERIES_GAUGES: Gauge<SeriesStatus>[] = [
  ['backups', 'Backups of the series in the store.', ({ backup_count }) => backup_count],
  ['damaged_backups', 'Backups that a verify has found damaged.', ({ damaged }) => damaged.length],
  ['troubles', 'Other things that are amiss.', ({ trouble }) => trouble.length],
  [
    'newest_backup_timestamp_seconds',
    'When the newest backup was made.',
    ({ gone, newest }) => (gone ? null : epoch(newest?.time)),
  ],
  [
    'newest_backup_age_seconds',
    'The age of the newest backup.',
    ({ gone, newest }) => (gone ? null : (newest?.age_seconds ?? null)),
  ],
  ['last_verify_timestamp_seconds', LAST_VERIFY, ({ last_verify }) => epoch(last_verify)],
];

const RUN_GAUGES: Gauge<FullStatus>[] = [
  ['status_timestamp_seconds', 'When these metrics were gathered.', ({ time }) => epoch(time)],
  [
    'last_run_timestamp_seconds',
    'When the last logged run ended.',
    ({ last_run }) => last_run && epoch(last_run.timestamp),
  ],
  ['last_run_success', 'Whether it had no error.', ({ last_run }) => last_run && last_run.status === 'completed'],
  ['last_run_duration_seconds', 'How long it took.', ({ last_run }) => last_run?.duration_seconds ?? null],
];

function labelText(labels: Record<string, string>): string {
  const pairs = Object.entries(labels).map(
    ([name, value]) => `${name}="${printable(withoutCredentials(value)).replace(/[\\"]/g, '\\$&')}"`,
  );
  return pairs.length > 0 ? `{${pairs.join(',')}}` : '';
}

function families<Subject>(gauges: readonly Gauge<Subject>[], samples: readonly Sample<Subject>[]): string[] {
  // One repeated set of labels would make the collector drop the whole file.
  const distinct = [...new Map(samples.map(([labels, subject]) => [labelText(labels), subject]))];
  return gauges.flatMap(([suffix, help, valueFor]) => {
    const name = `snapferry_${suffix}`;
    const lines = distinct.flatMap(([labels, subject]) => {
      const value = valueFor(subject);
      return value === null ? [] : `${name}${labels} ${Number(value)}`;
    });
    return lines.length > 0 ? [`# HELP ${name} ${help}`, `# TYPE ${name} gauge`, ...lines] : [];
  });
}

export function prometheusText(status: FullStatus): string {
  const volumes = status.volumes.map(
    (volume): Sample<VolumeStatus> => [{ source: volume.source, series: volume.series ?? '' }, volume],
  );
  const targets = volumes.flatMap(([labels, volume]) =>
    volume.targets.map((each): Sample<TargetStatus> => [{ ...labels, target: each.target }, each]),
  );
  const stores = status.stores.map((each): Sample<StoreStatus> => [{ store: each.store, client: each.client }, each]);
  const series = stores.flatMap(([labels, store]) =>
    store.series.map((each): Sample<SeriesStatus> => [{ ...labels, series: each.series }, each]),
  );
  const limits = [
    ...(status.max_age_seconds === null ? [] : [STALE_GAUGE]),
    ...(status.max_unverified_seconds === null ? [] : [UNVERIFIED_GAUGE]),
  ];
  return [
    ...families(VOLUME_GAUGES, volumes),
    ...families([...TARGET_GAUGES, ...limits], targets),
    ...families(STORE_GAUGES, stores),
    ...families(
      [...SERIES_GAUGES, ...limits].map(([name, ...rest]): Gauge<SeriesStatus> => [`store_${name}`, ...rest]),
      series,
    ),
    ...families(RUN_GAUGES, [[{}, status]]),
  ].join('\n');
}
