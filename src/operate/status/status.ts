import { expandJob, type SurveyedSeries, type SurveyedTarget, surveyJob } from '../../backup/survey.js';
import { mapLimited } from '../../base/async.js';
import { cached } from '../../base/collections.js';
import type { Context } from '../../base/context.js';
import { asError, type SnapferryError, throwIfAborted } from '../../base/errors.js';
import { iso } from '../../base/units.js';
import { type Connections, withConnections } from '../../hosts/connections.js';
import { identityOf } from '../../plan/identity.js';
import { type Job, storeOf, type TargetConfig } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import { policyText } from '../../plan/retention.js';
import type { SpaceInfo } from '../../plan/space.js';
import { wouldDiffer } from '../../series/excluded/changes.js';
import { UNNAMED_KEY } from '../../series/layouts/stored.js';
import type { DiskState } from '../../series/state.js';
import type { FoundStore } from '../../series/store/find-stores.js';
import { type Clock, isStale, newestOf, verificationOf } from './ages.js';
import type { StatusReport, StoreStatus, TargetStatus, VolumeStatus } from './report.js';
import { storeStatus } from './stores.js';

type Contents = Pick<
  TargetStatus,
  | 'last_verify'
  | 'unverified'
  | 'backup_count'
  | 'damaged'
  | 'held'
  | 'kept'
  | 'newest'
  | 'pending'
  | 'free_bytes'
  | 'total_bytes'
>;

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
  { target, catalog, backups, damaged, pending }: SurveyedTarget,
  key: string,
  clock: Clock,
  measure: Measure,
): Promise<Contents> {
  return {
    backup_count: backups.length,
    kept: backups.map(({ time }) => iso(time)),
    newest: newestOf(backups.at(-1), clock),
    damaged,
    held: catalog
      .entriesOf(key)
      .filter(catalog.holds.has)
      .map(({ name }) => name),
    pending,
    ...(await verificationOf(catalog, key, backups, clock)),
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
  // Another tool's archives give no pin. But what a run without failures has passed over, the next will too.
  const successes = disks.map(({ lastSuccess }) => Date.parse(lastSuccess ?? '') || 0);
  const leftAside = run.series.layout.own ? 0 : run.job.snapper.minAgeSeconds * 1000;
  const settledUntil = pin ? 0 : Math.max(0, ...successes) - leftAside;
  const pending = later.filter(({ sendable, time }) => sendable && time >= settledUntil).map(({ name }) => name);
  return {
    backup_count: null,
    damaged: [],
    held: [],
    last_verify: null,
    unverified: false,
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
  const contents = open
    ? await foundAt(open, run.series.layout.key, clock, measure)
    : recordedFor(relevant, run, clock);
  const lastSuccess = relevant
    .flatMap((disk) => disk.lastSuccess ?? [])
    .sort()
    .at(-1);
  // Where nothing changes no snapshot is taken, so an old backup is as good as the last run that found it current.
  const isCurrent =
    run.job.onlyOnChange && contents.newest !== null && contents.pending.length === 0 && !run.state.data.lastError;
  // A copy that lacks nothing is not to blame for a client that has gone quiet.
  const isCaughtUp = run.series.store !== undefined && contents.pending.length === 0;
  return {
    target: label,
    optional,
    reachable: open !== undefined,
    error: run.failures.get(label),
    ...contents,
    server_keeps: open?.server?.keeps ? policyText(open.server.keeps) : null,
    stale: !isCaughtUp && isStale(contents.newest?.time, clock) && (!isCurrent || isStale(lastSuccess, clock)),
    last_success: lastSuccess ?? null,
    last_error: lastError,
  };
}

async function snapshotsAreStale(run: SurveyedSeries, clock: Clock): Promise<boolean> {
  const newest = run.snapshots.at(-1);
  if (!isStale(newestOf(newest, clock)?.time, clock)) return false;
  return !newest || !run.job.onlyOnChange || wouldDiffer(run, newest).catch(() => true);
}

async function volumeStatus(job: Job, run: SurveyedSeries, clock: Clock, measure: Measure): Promise<VolumeStatus> {
  const { series, state } = run;
  // Another tool's snapshot and a copy of it that is pinned are one.
  const snapshots = [...new Map(run.snapshots.map((each) => [`${each.name} ${each.time}`, each])).values()];
  const { layout } = series;
  const targets = await Promise.all(job.targets.map((config) => targetStatus(config, run, clock, measure)));
  return {
    source: series.label,
    series: layout.own?.prefix ?? layout.key,
    is_copy: series.store !== undefined,
    snapshot_count: snapshots.length,
    kept: snapshots.map(({ time }) => iso(time)),
    newest: newestOf(snapshots.at(-1), clock),
    stale: targets.length > 0 ? targets.some(({ stale }) => stale) : await snapshotsAreStale(run, clock),
    pins: Object.entries(state.data.targets).flatMap(([target, { disks }]) =>
      Object.entries(disks).flatMap(([disk, { pin }]) => (pin ? { snapshot: pin.name, target, disk } : [])),
    ),
    ...(await measure(
      series.label,
      () => series.store?.catalog.target.space() ?? series.host.space(series.source.path, undefined),
    )),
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
    is_copy: job.layout === 'store',
    error,
    stale: isStale(undefined, clock),
    ...nothing,
  };
}

function volumesOf(job: Job, others: readonly Job[], connections: Connections, clock: Clock): Promise<VolumeStatus[]> {
  return surveyJob(job, others, connections, async ({ runs, nested, error }) => {
    const errors = [error ?? [], ...nested.map((each) => each.errors)].flat();
    const rooms = new Map<string, ReturnType<Measure>>();
    const measure: Measure = (place, space) => cached(rooms, place, () => roomOf(space()));
    const live = runs.filter(({ series }) => !series.isGone && series.layout.key !== UNNAMED_KEY);
    const found = await mapLimited(live, 4, (run) => volumeStatus(job, run, clock, measure));
    return errors[0] ? [...found, unreadable(job, errors[0], clock)] : found;
  });
}

async function jobStatus(
  job: Job,
  all: readonly Job[],
  connections: Connections,
  clock: Clock,
): Promise<Pick<StatusReport, 'volumes' | 'stores'>> {
  const others = all.filter((other) => other !== job);
  const { jobs, stores } = await expandJob(job, connections, job.targets.length > 0).catch((thrown) => ({
    jobs: [],
    stores: [{ config: storeOf(job), path: '', error: asError(thrown) }],
  }));
  const surveyed = jobs.filter(({ targets }) => !stores || targets.length > 0);
  return {
    volumes: (await mapLimited(surveyed, 1, (each) => volumesOf(each, others, connections, clock))).flat(),
    stores: await mapLimited<FoundStore, StoreStatus>(stores ?? [], 4, (store) =>
      storeStatus(store, job.prefix, clock),
    ),
  };
}

/** The state of each series and its targets, and of each store. What cannot be read has an `error`, and stops nothing else. */
export function readStatus(jobs: readonly Job[], limits: Omit<Clock, 'now'>, context: Context): Promise<StatusReport> {
  const clock = { now: Date.now(), ...limits };
  return withConnections({ ...context, log: { ...context.log, info: context.log.debug } }, async (connections) => {
    const perJob = await mapLimited(jobs, jobs.length, (job) => jobStatus(job, jobs, connections, clock));
    throwIfAborted(context.signal);
    const volumes = perJob.flatMap((each) => each.volumes);
    const stores = perJob.flatMap((each) => each.stores);
    return {
      time: iso(clock.now),
      max_age_seconds: limits.maxAgeSeconds ?? null,
      max_unverified_seconds: limits.maxUnverifiedSeconds ?? null,
      stale: [...volumes, ...stores].some(({ stale }) => stale),
      volumes,
      stores,
    };
  });
}
