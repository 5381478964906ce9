import { relative } from 'node:path';
import { type SurveyedSeries, type SurveyedTarget, surveyJob } from '../../backup/survey.js';
import { mapLimited } from '../../base/async.js';
import { cached } from '../../base/collections.js';
import type { Context } from '../../base/context.js';
import { SnapferryError, throwIfAborted } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { listSome, quote } from '../../base/text.js';
import { formatSeconds } from '../../base/units.js';
import { withConnections } from '../../hosts/connections.js';
import { identityOf, type Lineage } from '../../plan/identity.js';
import type { Job, TargetConfig } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import type { SpaceInfo } from '../../plan/space.js';
import type { DiskState } from '../../series/state.js';
import type { Newest, StatusReport, TargetStatus, VolumeStatus } from './report.js';

interface Clock {
  now: number;
  maxAgeSeconds: number | undefined;
}

interface Dated {
  name: string;
  time: number;
  lineage?: Lineage | undefined;
}

type Contents = Pick<
  TargetStatus,
  'backup_count' | 'damaged' | 'kept' | 'newest' | 'pending' | 'free_bytes' | 'total_bytes'
>;

// Two machines' clocks differ a little.
const CLOCK_SKEW_MS = 5 * 60_000;

const iso = (time: number): string => new Date(time).toISOString();

/** One that is dated in the future came from a wrong clock, so it counts from when it was made here, if that is known. */
function newestOf(item: Dated | undefined, { now }: Clock): Newest | null {
  if (!item) return null;
  const arrival = (item.lineage?.createdAt ?? 0) * 1000;
  const time = item.time > now + CLOCK_SKEW_MS && arrival > 0 && arrival < item.time ? arrival : item.time;
  return { name: item.name, time: iso(time), age_seconds: Math.max(Math.floor((now - time) / 1000), 0) };
}

/** A time in the future proves nothing. */
function isStale(time: string | undefined, { now, maxAgeSeconds }: Clock): boolean {
  const age = now - Date.parse(time ?? '');
  return maxAgeSeconds !== undefined && !(age <= maxAgeSeconds * 1000 && age >= -CLOCK_SKEW_MS);
}

async function roomOf(
  measuring: Promise<SpaceInfo | undefined>,
): Promise<Pick<Contents, 'free_bytes' | 'total_bytes'>> {
  const space = await measuring.catch(() => undefined);
  if (!space) return { free_bytes: null, total_bytes: null };
  const underQuotas = space.quotas.map(({ limitBytes, usedBytes }) => Math.max(limitBytes - usedBytes, 0));
  return { free_bytes: Math.min(space.availableBytes, ...underQuotas), total_bytes: space.totalBytes };
}

/** The series of a job share their targets, so each place is measured once. */
type Measure = (place: string, measure: () => Promise<SpaceInfo | undefined>) => ReturnType<typeof roomOf>;

async function foundAt(
  { target, backups, damaged, pending }: SurveyedTarget,
  clock: Clock,
  measure: Measure,
): Promise<Contents> {
  return {
    backup_count: backups.length,
    kept: backups.map(({ time }) => iso(time)),
    newest: newestOf(backups.at(-1), clock),
    damaged,
    pending,
    ...(await measure(target.label, () => target.space())),
  };
}

/** What the source remembers of a target that is away: the newest pin of its disks. */
function recordedFor(disks: readonly DiskState[], run: SurveyedSeries, clock: Clock): Contents {
  const pins = disks.flatMap(({ pin }) => {
    const place = run.snapshots.findIndex(({ lineage }) => identityOf(lineage) === pin?.uuid);
    return pin ? { name: pin.name, time: Date.parse(pin.time), place, lineage: run.snapshots[place]?.lineage } : [];
  });
  const pin = pins
    .filter(({ time }) => !Number.isNaN(time))
    .sort((one, other) => (one.place < 0 || other.place < 0 ? one.time - other.time : one.place - other.place))
    .at(-1);
  const pinned = pin?.place ?? -1;
  const later =
    pinned >= 0 ? run.snapshots.slice(pinned + 1) : run.snapshots.filter(({ time }) => !pin || time > pin.time);
  const pending = later.filter(({ sendable }) => sendable).map(({ name }) => name);
  return {
    backup_count: null,
    damaged: [],
    kept: [],
    newest: newestOf(pin, clock),
    pending,
    free_bytes: null,
    total_bytes: null,
  };
}

async function targetStatus(
  { location, optional }: TargetConfig,
  run: SurveyedSeries,
  clock: Clock,
  measure: Measure,
): Promise<TargetStatus> {
  const label = locationText(location);
  const open = run.targets.find(({ target }) => target.label === label);
  const { disks = {}, lastError = null } = run.state.data.targets[label] ?? {};
  const relevant = Object.entries(disks).flatMap(([identity, disk]) =>
    !open || open.identity === identity ? disk : [],
  );
  const contents = open ? await foundAt(open, clock, measure) : recordedFor(relevant, run, clock);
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
  if (!isStale(newestOf(newest, clock)?.time, clock)) return false;
  if (!newest || !job.onlyOnChange) return true;
  const { host, source, folder } = series;
  const ignored = isWithin(folder, source.path) ? relative(source.path, folder) : undefined;
  return host.hasChanged(source.path, newest.path, ignored).catch(() => true);
}

async function volumeStatus(job: Job, run: SurveyedSeries, clock: Clock, measure: Measure): Promise<VolumeStatus> {
  const { series, snapshots, state } = run;
  const { layout } = series;
  const targets = await Promise.all(job.targets.map((config) => targetStatus(config, run, clock, measure)));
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
    ...(await measure(series.label, () => series.host.space(series.source.path, undefined))),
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
        const rooms = new Map<string, ReturnType<Measure>>();
        const measure: Measure = (place, space) => cached(rooms, place, () => roomOf(space()));
        const found = await mapLimited(runs, 4, (run) => volumeStatus(job, run, clock, measure));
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

/** Stale or damaged backups, or else a source that cannot be read. A target that is away is a state, not a failure. */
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
  const damaged = volumes.flatMap(({ targets }) => targets).filter((each) => each.damaged.length > 0);
  if (damaged.length > 0) {
    const places = listSome([...new Set(damaged.map(({ target }) => quote(target)))]);
    return new SnapferryError('DAMAGED', `a verify has found damaged backups in ${places}`, {
      hint: 'Heal them with `snapferry verify --repair`, or delete them.',
    });
  }
  const errors = volumes.flatMap(({ error }) => error ?? []);
  const isPartial = errors.length > 0 && errors.length < volumes.length;
  return isPartial ? new SnapferryError('PARTIAL', errors.map(({ message }) => message).join('\n')) : errors[0];
}
