import { join, relative } from 'node:path';
import { mapLimited } from '../../base/async.js';
import { asError, failureOf, SnapferryError } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { listSome, quote } from '../../base/text.js';
import type { OwnSeries } from '../../series/layouts/layout.js';
import { fail, type JobScope, type SeriesRun, tryStep } from '../series-run.js';
import { runHook } from './hooks.js';
import { temporarySnapshot } from './temporary.js';

async function swapFileError({ series }: SeriesRun): Promise<SnapferryError> {
  const [swaps = ''] = await series.host.readFiles(['/proc/swaps']).catch(() => []);
  const paths = [...swaps.matchAll(/^(\S+)\s+file\s/gm)].map(([, path = '']) => path.replaceAll('\\040', ' '));
  const names = listSome(paths.filter((path) => isWithin(path, series.source.path)).map(quote));
  return new SnapferryError(
    'SWAP_FILE',
    `cannot take a snapshot of ${quote(series.label)}: it holds the active swap file ${names}`.trim(),
    {
      errno: 'ETXTBSY',
      hint: 'Move the swap file into a subvolume of its own.',
    },
  );
}

async function isIdle({ series, snapshots }: SeriesRun): Promise<boolean> {
  const last = snapshots.at(-1);
  if (!last || last.lineage.parentUuid !== series.source.subvolume?.uuid) return false;
  const { host, source, folder } = series;
  return !(await host.hasChanged(
    source.path,
    last.path,
    isWithin(folder, source.path) ? relative(source.path, folder) : undefined,
  ));
}

async function takeSnapshot(run: SeriesRun, own: OwnSeries, now: number): Promise<void> {
  const { series, job, context } = run;
  // A name that only a target still has must not be used again either.
  const taken = run.targets.flatMap(({ backups }) => backups.map(({ name }) => name));
  const { name, time } = own.next(now, taken);
  const path = join(series.folder, name);
  try {
    const made = job.dryRun
      ? await temporarySnapshot(run, series.source.path)
      : { path, lineage: await series.host.snapshot(series.source.path, path) };
    run.snapshots.push({ name, time, ...made, sendable: true });
  } catch (thrown) {
    const error = asError(thrown);
    throw error.errno === 'ETXTBSY' ? await swapFileError(run) : error.within(series.label);
  }
  run.report.snapshots.push({ source: series.label, name, path: series.host.urlPrefix + path });
  if (!job.dryRun) context.log.info(`Took the snapshot ${series.host.urlPrefix}${path}`);
}

async function takeAll({ job, context }: JobScope, runs: readonly SeriesRun[]): Promise<void> {
  // Nested subvolumes get the timestamp of the outermost, which is how a restore puts them together again.
  const now = Date.now();
  const idle = job.onlyOnChange && (await mapLimited(runs, 4, isIdle)).every(Boolean);
  if (idle) return context.log.info(`No snapshot of ${runs[0]?.series.label}: nothing has changed`);
  for (const run of runs) {
    const { own } = run.series.layout;
    if (own) await tryStep(run, null, () => takeSnapshot(run, own, now));
  }
}

/** Snapshots all of a job's series between one call of each hook. The second hook runs whatever happened. */
export async function takeSnapshots(scope: JobScope, runs: readonly SeriesRun[]): Promise<void> {
  const { job, context } = scope;
  const [first] = runs;
  if (!first?.series.layout.own) return;
  const env = { SNAPFERRY_SOURCE: first.series.label };
  const before = first.snapshots.at(-1);
  const failure = await failureOf(async () => {
    if (job.beforeSnapshot && !job.dryRun) await runHook('before the snapshot', job.beforeSnapshot, env, context);
    await takeAll(scope, runs);
  });
  if (failure) fail(first, null, failure);
  const { afterSnapshot } = job;
  if (!afterSnapshot || job.dryRun) return;
  const taken = first.snapshots.at(-1) === before ? '' : (first.snapshots.at(-1)?.path ?? '');
  const outcome = { ...env, SNAPFERRY_SNAPSHOT: taken, SNAPFERRY_STATUS: first.failures.has(null) ? 'failed' : 'ok' };
  // It may have to restart a service, so a stop does not cut it short.
  await tryStep(first, null, () =>
    runHook('after the snapshot', afterSnapshot, outcome, { ...context, signal: new AbortController().signal }),
  );
}
