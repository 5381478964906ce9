import { withCleanup } from '../../base/async.js';
import { append } from '../../base/collections.js';
import type { Context } from '../../base/context.js';
import { failureOf, type SnapferryError, throwIfAborted } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { listSome, quote } from '../../base/text.js';
import type { Job, TargetConfig } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import { nameOf } from '../../targets/choose.js';
import { isInUse } from '../../targets/mounting/mount-target.js';
import type { RunReport } from '../run-report.js';
import { reportError } from '../series-run.js';
import { runAfterHook, runHook } from '../snapshot/hooks.js';
import { linesOf, outcomeVariables } from './outcome.js';
import { takeTurn } from './turns.js';

/** What one job has met. A target of null stands for its source. */
export interface JobOutcome {
  errors: { target: string | null; error: SnapferryError }[];
  /** The targets that it has opened, as they are configured. */
  reached: Set<string>;
}

type Scope = { context: Context; report: RunReport };

/** One target of one job. */
interface Use {
  job: Job;
  target: TargetConfig;
}

/** All the uses of one disk. Its hooks run once for all of them. */
interface Group {
  uses: Use[];
  /** Its turn has come, so the hooks after are due. */
  isBegun?: boolean;
  failure?: SnapferryError | undefined;
}

const labelOf = ({ location }: TargetConfig): string => locationText(location);
const diskOf = ({ mount }: TargetConfig): string | undefined =>
  mount?.rememberedBy ? undefined : (mount?.luks?.uuid ?? mount?.uuid);

function groupsOf(jobs: readonly Job[]): Group[] {
  const uses = jobs
    .filter(({ dryRun, steps }) => !dryRun && (steps.transfer || steps.prune))
    .flatMap((job) => job.targets.map((target) => ({ job, target })));
  const groups = new Map<string, Use[]>();
  for (const use of uses) {
    const alike = uses.flatMap(({ target }) => (labelOf(target) === labelOf(use.target) ? target : []));
    const keys = [
      alike.map(diskOf),
      alike.map(({ name }) => name && `name ${name}`),
      alike.map(({ location, requireMount: at }) =>
        typeof at === 'string' && 'path' in location ? locationText({ ...location, kind: 'btrfs', path: at }) : '',
      ),
    ];
    append(groups, diskOf(use.target) ?? (keys.flat().find(Boolean) || labelOf(use.target)), use);
  }
  return [...groups.values()]
    .filter((each) => each.some(({ target }) => target.beforeTarget || target.afterTarget))
    .map((each) => ({ uses: each }));
}

/** Each different command once, with what it is told of the first target that has it. */
function hooksOf({ uses }: Group, key: 'beforeTarget' | 'afterTarget') {
  const first = uses.filter(
    ({ target }, index) => target[key] && uses.findIndex((other) => other.target[key] === target[key]) === index,
  );
  return first.map(({ target }) => ({
    command: target[key] ?? '',
    when: `${key === 'beforeTarget' ? 'before' : 'after'} the target ${quote(nameOf(target))}`,
    label: labelOf(target),
    env: {
      SNAPFERRY_TARGET: labelOf(target),
      SNAPFERRY_TARGET_NAME: target.name ?? '',
      SNAPFERRY_TARGETS: linesOf(uses.map((use) => labelOf(use.target))),
      SNAPFERRY_SOURCES: linesOf(sourcesOf(uses)),
    },
  }));
}

const sourcesOf = (uses: readonly Use[]): string[] => [...new Set(uses.map(({ job }) => locationText(job.source)))];

async function begin(group: Group, context: Context): Promise<void> {
  throwIfAborted(context.signal);
  group.isBegun = true;
  for (const { when, command, env } of hooksOf(group, 'beforeTarget')) await runHook(when, command, env, context);
}

/** A copy has a folder in the target for each store. */
const isAt = (label: string, target: TargetConfig): boolean =>
  isWithin(label, labelOf(target)) || (labelOf(target).endsWith(':') && label.startsWith(labelOf(target)));

async function end(group: Group, outcomeOf: (job: Job) => JobOutcome | undefined, scope: Scope): Promise<void> {
  const { uses, failure } = group;
  const sources = listSome(sourcesOf(uses));
  const errors = uses.flatMap(({ job, target }) =>
    (outcomeOf(job)?.errors ?? []).flatMap((each) =>
      each.target === null || isAt(each.target, target) ? each.error : [],
    ),
  );
  // A job that has failed early has not come to the target.
  if (failure && !errors.some(({ message }) => message.includes(failure.message))) {
    reportError(scope, sources, uses[0] ? labelOf(uses[0].target) : null, failure);
    errors.push(failure);
  }
  const wasReached = uses.some(({ job, target }) => outcomeOf(job)?.reached.has(labelOf(target)));
  const transfers = scope.report.transfers.filter((each) => uses.some(({ target }) => isAt(each.target, target)));
  const outcome = {
    ...outcomeVariables(errors.length > 0 ? 'failed' : wasReached ? 'ok' : 'skipped', errors, transfers),
    SNAPFERRY_IN_USE: uses.some(({ target: { mount } }) => mount && isInUse(mount)) ? 'yes' : 'no',
  };
  for (const { when, command, env, label } of group.isBegun ? hooksOf(group, 'afterTarget') : []) {
    const failed = await runAfterHook(when, command, { ...env, ...outcome }, scope.context);
    if (failed) reportError(scope, sources, label, failed);
  }
}

/**
 * Runs the targets' hooks before any job has looked for a disk, and after `work` has let go of all of them. `work` gets
 * the jobs with those targets barred whose hook has failed, and fills in an outcome for each.
 */
export function aroundTargets(
  jobs: readonly Job[],
  scope: Scope,
  work: (jobs: readonly Job[], outcomes: Map<Job, JobOutcome>) => Promise<void>,
): Promise<void> {
  const { context } = scope;
  const groups = groupsOf(jobs);
  return withCleanup(async (cleanup) => {
    const places = new Map<string, Group[]>();
    for (const group of groups)
      for (const { target } of group.uses) append(places, diskOf(target) ?? labelOf(target), group);
    // Two runs that wait for each other's places would wait for ever, unless all take them in one order.
    for (const [place, users] of [...places].sort(([one], [other]) => (one < other ? -1 : 1))) {
      const wait = users.some(({ uses }) => uses.some(({ job }) => job.wait));
      const refusal = await failureOf(() => takeTurn('target', place, wait, context, cleanup));
      for (const group of users) group.failure ??= refusal;
    }
    for (const group of groups) group.failure ??= await failureOf(() => begin(group, context));

    const bars = new Map(groups.flatMap(({ uses, failure }) => uses.map(({ target }) => [target, failure] as const)));
    const bar = (target: TargetConfig): TargetConfig =>
      bars.get(target) ? { ...target, barredBy: bars.get(target), optional: false } : target;
    const guarded = new Map(jobs.map((job) => [job, { ...job, targets: job.targets.map(bar) }]));
    const outcomes = new Map<Job, JobOutcome>();
    const thrown = await failureOf(() => work([...guarded.values()], outcomes));
    for (const group of [...groups].reverse()) {
      group.failure ??= thrown;
      await end(group, (job) => outcomes.get(guarded.get(job) ?? job), scope);
    }
    if (thrown && groups.length === 0) throw thrown;
  });
}
