import { relative } from 'node:path';
import { type SurveyedSeries, type SurveyedTarget, surveyJob } from '../../backup/survey.js';
import { mapLimited } from '../../base/async.js';
import type { Context } from '../../base/context.js';
import { SnapferryError, throwIfAborted } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { listSome, quote } from '../../base/text.js';
import { formatSeconds } from '../../base/units.js';
import { withConnections } from '../../hosts/connections.js';
import type { Job, TargetConfig } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import type { SpaceInfo } from '../../plan/space.js';
import { Holdings, planTarget } from '../../plan/transfers.js';
import type { DiskState } from '../../series/state.js';
import type { Newest, StatusReport, TargetStatus, VolumeStatus } from './report.js';

interface Clock {
  now: number;
  maxAgeSeconds: number | undefined;
}

interface Dated {
  name: string;
  time: number;
}

type Contents = Pick<TargetStatus, 'backup_count' | 'kept' | 'newest' | 'pending' | 'free_bytes' | 'total_bytes'>;

const iso = (time: number): string => new Date(time).toISOString();

function newestOf(item: Dated | undefined, { now }: Clock): Newest | null {
  return item
    ? { name: item.name, time: iso(item.time), age_seconds: Math.max(Math.floor((now - item.time) / 1000), 0) }
    : null;
}

function isStale(time: string | undefined, { now, maxAgeSeconds }: Clock): boolean {
  return maxAgeSeconds !== undefined && (time === undefined || now - Date.parse(time) > maxAgeSeconds * 1000);
}

async function roomOf(
  measuring: Promise<SpaceInfo | undefined>,
): Promise<Pick<Contents, 'free_bytes' | 'total_bytes'>> {
  const space = await measuring.catch(() => undefined);
  if (!space) return { free_bytes: null, total_bytes: null };
  const underQuotas = space.quotas.map(({ limitBytes, usedBytes }) => Math.max(limitBytes - usedBytes, 0));
  return { free_bytes: Math.min(space.availableBytes, ...underQuotas), total_bytes: space.totalBytes };
}

async function foundAt(
  { target, backups, config }: SurveyedTarget,
  run: SurveyedSeries,
  clock: Clock,
): Promise<Contents> {
  const holdings = new Holdings(run.snapshots, backups);
  const history = holdings.history().flatMap(({ backup, time }) => (backup ? { name: backup.name, time } : []));
  const { missing, blocked } = planTarget(
    holdings,
    run.snapshots.filter(({ sendable }) => sendable),
    config.retention,
    clock.now,
  );
  const stuck = blocked.filter(({ by }) => !(run.series.layout.namesAreUnique && by.lineage.readOnly));
  return {
    backup_count: history.length,
    kept: history.map(({ time }) => iso(time)),
    newest: newestOf(history.at(-1), clock),
    pending: [...stuck.map(({ snapshot }) => snapshot), ...missing].map(({ name }) => name),
    ...(await roomOf(target.space())),
  };
}

/** What the source remembers of a target that is away: the newest pin of its disks. */
function recordedFor(disks: readonly DiskState[], run: SurveyedSeries, clock: Clock): Contents {
  const pins = disks.flatMap(({ pin }) => (pin ? { name: pin.name, time: Date.parse(pin.time) } : []));
  const pin = pins
    .filter(({ time }) => !Number.isNaN(time))
    .sort((one, other) => one.time - other.time)
    .at(-1);
  const pinned = run.snapshots.findIndex(({ name }) => name === pin?.name);
  const later =
    pinned >= 0 ? run.snapshots.slice(pinned + 1) : run.snapshots.filter(({ time }) => !pin || time > pin.time);
  const pending = later.filter(({ sendable }) => sendable).map(({ name }) => name);
  return { backup_count: null, kept: [], newest: newestOf(pin, clock), pending, free_bytes: null, total_bytes: null };
}

async function targetStatus(
  { location, optional }: TargetConfig,
  run: SurveyedSeries,
  clock: Clock,
): Promise<TargetStatus> {
  const label = locationText(location);
  const open = run.targets.find(({ target }) => target.label === label);
  const { disks = {}, lastError = null } = run.state.data.targets[label] ?? {};
  const relevant = Object.entries(disks).flatMap(([identity, disk]) =>
    !open || open.identity === identity ? disk : [],
  );
  const contents = open ? await foundAt(open, run, clock) : recordedFor(relevant, run, clock);
  const lastSuccess = relevant
    .flatMap((disk) => disk.lastSuccess ?? [])
    .sort()
    .at(-1);
  // Where nothing changes no snapshot is taken, so an old backup is as good as the last run that found it current.
  const isCurrent =
    run.job.onlyOnChange && contents.newest !== null && contents.pending.length === 0 && !run.state.data.lastError;
  return {
    target: label,
    optional,
    reachable: open !== undefined,
    error: run.failures.get(label),
    ...contents,
    stale: isStale(contents.newest?.time, clock) && (!isCurrent || isStale(lastSuccess, clock)),
    last_success: lastSuccess ?? null,
    last_error: lastError,
  };
}

async function snapshotsAreStale({ job, series, snapshots }: SurveyedSeries, clock: Clock): Promise<boolean> {
  const newest = snapshots.at(-1);
  if (!isStale(newest && iso(newest.time), clock)) return false;
  if (!newest || !job.onlyOnChange) return true;
  const { host, source, folder } = series;
  const ignored = isWithin(folder, source.path) ? relative(source.path, folder) : undefined;
  return host.hasChanged(source.path, newest.path, ignored).catch(() => true);
}

async function volumeStatus(job: Job, run: SurveyedSeries, clock: Clock): Promise<VolumeStatus> {
  const { series, snapshots, state } = run;
  const { layout } = series;
  layout.reconcile?.(
    snapshots,
    run.targets.flatMap(({ backups }) => backups),
  );
  const targets = await Promise.all(job.targets.map((config) => targetStatus(config, run, clock)));
  return {
    source: series.label,
    series: layout.own?.prefix ?? layout.key,
    snapshot_count: snapshots.length,
    kept: snapshots.map(({ time }) => iso(time)),
    newest: newestOf(snapshots.at(-1), clock),
    stale: targets.length > 0 ? targets.some(({ stale }) => stale) : await snapshotsAreStale(run, clock),
    pins: Object.entries(state.data.targets).flatMap(([target, { disks }]) =>
      Object.entries(disks).flatMap(([disk, { pin }]) => (pin ? { snapshot: pin.name, target, disk } : [])),
    ),
    ...(await roomOf(series.host.space(series.source.path, undefined))),
    last_error: state.data.lastError ?? null,
    targets,
  };
}

function unreadable(job: Job, error: SnapferryError, clock: Clock): VolumeStatus {
  const nothing = {
    snapshot_count: 0,
    kept: [],
    newest: null,
    pins: [],
    free_bytes: null,
    total_bytes: null,
    last_error: null,
    targets: [],
  };
  return {
    source: locationText(job.source),
    series: job.prefix ?? null,
    error,
    stale: isStale(undefined, clock),
    ...nothing,
  };
}

/** The state of each series and its targets. What cannot be read has an `error`, and stops nothing else. */
export function readStatus(
  jobs: readonly Job[],
  maxAgeSeconds: number | undefined,
  context: Context,
): Promise<StatusReport> {
  const clock = { now: Date.now(), maxAgeSeconds };
  return withConnections({ ...context, log: { ...context.log, info: context.log.debug } }, async (connections) => {
    const perJob = await mapLimited(jobs, jobs.length, (job) =>
      surveyJob(job, jobs, connections, async ({ runs, nested, error }) => {
        const errors = [error ?? [], ...nested.map((each) => each.errors)].flat();
        const found = await Promise.all(runs.map((run) => volumeStatus(job, run, clock)));
        return errors[0] ? [...found, unreadable(job, errors[0], clock)] : found;
      }),
    );
    throwIfAborted(context.signal);
    const volumes = perJob.flat();
    return {
      time: iso(clock.now),
      max_age_seconds: maxAgeSeconds ?? null,
      stale: volumes.some(({ stale }) => stale),
      volumes,
    };
  });
}

/** Stale backups, or else a source that cannot be read. A target that is away is a state, not a failure. */
export function statusError({ volumes, max_age_seconds: maxAge }: StatusReport): SnapferryError | undefined {
  const stale = volumes
    .filter((volume) => volume.stale)
    .flatMap(({ source, targets }) =>
      targets.length === 0
        ? quote(source)
        : targets.filter((each) => each.stale).map(({ target }) => `${quote(source)} at ${quote(target)}`),
    );
  if (stale.length > 0)
    return new SnapferryError('STALE', `no backup from the last ${formatSeconds(maxAge ?? 0)} for ${listSome(stale)}`);
  const errors = volumes.flatMap(({ error }) => error ?? []);
  const isPartial = errors.length > 0 && errors.length < volumes.length;
  return isPartial ? new SnapferryError('PARTIAL', errors.map(({ message }) => message).join('\n')) : errors[0];
}
