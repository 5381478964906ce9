import { withCleanup } from '../../base/async.js';
import type { Context } from '../../base/context.js';
import { failureOf, type SnapferryError, throwIfAborted } from '../../base/errors.js';
import { listSome } from '../../base/text.js';
import type { Job } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import type { RunReport } from '../run-report.js';
import { reportError } from '../series-run.js';
import { runAfterHook, runHook } from '../snapshot/hooks.js';
import { linesOf, outcomeVariables } from './outcome.js';
import { takeTurn } from './turns.js';

export interface RunHooks {
  beforeRun?: string | undefined;
  afterRun?: string | undefined;
}

/** Calls `work` between the hooks of a whole run. Each task of a command line may bring its own. Failures go to the report. */
export function aroundRun(
  hooks: readonly RunHooks[],
  jobs: readonly Job[],
  scope: { context: Context; report: RunReport },
  work: () => Promise<void>,
): Promise<void> {
  const { context, report } = scope;
  const sources = [...new Set(jobs.map(({ source }) => locationText(source)))];
  const env = { SNAPFERRY_SOURCES: linesOf(sources) };
  const commands = (key: keyof RunHooks): Set<string> => new Set(hooks.flatMap((each) => each[key] || []));
  const note = (failure: SnapferryError | undefined): void =>
    failure && reportError(scope, listSome(sources), null, failure);
  return withCleanup(async (cleanup) => {
    const wait = jobs.some((job) => job.wait);
    const refusal = await failureOf(async () => {
      for (const source of [...sources].sort()) await takeTurn('run', source, wait, context, cleanup);
    });
    if (refusal) return note(refusal);
    note(
      await failureOf(async () => {
        for (const command of commands('beforeRun')) await runHook('before the run', command, env, context);
        throwIfAborted(context.signal);
        await work();
      }),
    );
    const status =
      report.errors.length === 0 ? 'ok' : report.succeeded > 0 && !context.signal.aborted ? 'partial' : 'failed';
    const outcome = { ...env, ...outcomeVariables(status, report.errors, report.transfers) };
    for (const command of commands('afterRun')) note(await runAfterHook('after the run', command, outcome, context));
  });
}
