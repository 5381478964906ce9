import { withCleanup } from '../base/async.js';
import { SILENT } from '../base/context.js';
import { asError, type SnapferryError } from '../base/errors.js';
import type { Connections } from '../hosts/connections.js';
import type { Job } from '../plan/job.js';
import { locationText } from '../plan/location.js';
import { findNested, type NestedSeries } from '../series/nested.js';
import { resolveSeries } from '../series/resolve.js';
import { loadSeries } from './open/series.js';
import { openTargets } from './open/targets.js';
import { emptyReport } from './run-report.js';
import type { OpenTarget, SeriesRun } from './series-run.js';

export type SurveyedTarget = Pick<OpenTarget, 'config' | 'target' | 'identity' | 'backups'>;

export interface SurveyedSeries
  extends Pick<SeriesRun, 'job' | 'series' | 'state' | 'snapshots' | 'configs' | 'failures'> {
  /** Open for reading. Those that a run would refuse or skip are in `failures`. */
  targets: SurveyedTarget[];
}

export interface Survey {
  runs: SurveyedSeries[];
  nested: NestedSeries[];
  /** Why the source cannot be read. */
  error?: SnapferryError;
}

/** Looks at a job as a run would find it, but takes no lock and writes nothing, so it works beside a run. */
export function surveyJob<T>(
  given: Job,
  all: readonly Job[],
  connections: Connections,
  use: (survey: Survey) => Promise<T>,
): Promise<T> {
  const job = { ...given, dryRun: true, targets: given.targets.map((target) => ({ ...target, optional: false })) };
  const context = {
    ...connections.context,
    log: { ...connections.context.log, info: SILENT.info, error: SILENT.error },
  };
  const otherSources = all.filter((other) => other !== given).map(({ source }) => locationText(source));
  return withCleanup(async (cleanup) => {
    const scope = { job, context, connections, cleanup, report: emptyReport(true) };
    const survey: Survey = { runs: [], nested: [] };
    try {
      for (const outermost of await resolveSeries(job, connections)) {
        const nested = await findNested(outermost, job, otherSources);
        survey.nested.push(nested);
        for (const series of [outermost, ...nested.series]) {
          const run = await loadSeries(scope, series);
          await openTargets(run, 'guarded');
          survey.runs.push(run);
        }
      }
    } catch (thrown) {
      survey.error = asError(thrown);
    }
    return use(survey);
  });
}
