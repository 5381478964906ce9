import { withCleanup } from '../base/async.js';
import type { Context } from '../base/context.js';
import { SnapferryError, usageError } from '../base/errors.js';
import { listSome, quote } from '../base/text.js';
import { withConnections } from '../hosts/connections.js';
import type { Job } from '../plan/job.js';
import { findNested } from '../series/nested.js';
import { updateOutstanding } from '../series/outstanding.js';
import { resolveSeries } from '../series/resolve.js';
import { openSeries } from './open/series.js';
import { emptyReport } from './run-report.js';
import type { SeriesRun } from './series-run.js';

export interface Released {
  source: string;
  target: string;
  disk: string;
  snapshot: string | null;
}

async function release(run: SeriesRun, target: string, wanted: string | undefined): Promise<Released[]> {
  const { targets } = run.state.data;
  const disks = targets[target]?.disks ?? {};
  if (wanted === undefined && Object.keys(disks).length > 1) {
    const choices = Object.entries(disks).map(
      ([disk, { lastSuccess }]) => `${disk} (last used ${lastSuccess ?? 'never'})`,
    );
    throw usageError(
      `${quote(target)} has several disks: ${listSome(choices)}`,
      'Choose one with --disk UUID, or use --disk all.',
    );
  }
  const chosen = Object.entries(disks).filter(([disk]) => wanted === undefined || wanted === 'all' || wanted === disk);
  for (const [disk] of chosen) delete disks[disk];
  if (Object.keys(disks).length === 0) {
    delete targets[target];
    await updateOutstanding(run.series, run.outstanding, [target], [], run.context);
  }
  await run.state.save();
  return chosen.map(([disk, { pin }]) => ({ source: run.series.label, target, disk, snapshot: pin?.name ?? null }));
}

/** Forgets a retired disk, so that the next prune can delete the snapshot that was kept for it. */
export async function releasePins(
  jobs: readonly Job[],
  target: string,
  disk: string | undefined,
  context: Context,
): Promise<Released[]> {
  const released: Released[] = [];
  await withConnections(context, (connections) =>
    withCleanup(async (cleanup) => {
      for (const job of jobs) {
        const scope = { job, context, connections, cleanup, report: emptyReport(false) };
        for (const outermost of await resolveSeries(job, connections)) {
          for (const series of [outermost, ...(await findNested(outermost, job, [])).series]) {
            released.push(...(await release(await openSeries(scope, series), target, disk)));
          }
        }
      }
    }),
  );
  if (released.length > 0) return released;
  throw new SnapferryError('NOT_FOUND', `no ${disk ? `disk ${disk}` : 'disk'} is enrolled for ${quote(target)}`, {
    hint: '`snapferry status` shows them.',
  });
}
