import { withCleanup } from '../../base/async.js';
import type { Context } from '../../base/context.js';
import { SnapferryError, usageError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { withConnections } from '../../hosts/connections.js';
import type { TargetConfig } from '../../plan/job.js';
import { LONGEST_REASON } from '../../series/store/holds.js';
import { type Choice, chooseIn, lockChoice } from './choose.js';
import { requireHeeded } from './server.js';

export interface HoldRequest {
  names: readonly string[];
  reason?: string | undefined;
  dryRun?: boolean | undefined;
  wait?: boolean | undefined;
}

export interface HoldsReport {
  dry_run: boolean;
  location: string;
  /** `changed` is false for one that already was as it should be. */
  items: { name: string; part_of: string | null; changed: boolean }[];
}

/** `work` returns the names that it has changed, or in a dry run would. */
function changeHolds(
  config: TargetConfig,
  { names, dryRun = false, wait = false }: HoldRequest,
  context: Context,
  work: (choice: Choice) => Promise<string[]>,
): Promise<HoldsReport> {
  return withConnections(context, (connections) =>
    withCleanup(async (cleanup) => {
      const seen = await chooseIn(config, names, connections);
      const choice = dryRun ? seen : await lockChoice(seen, names, { wait, connections, cleanup });
      const changed = new Set(await work(choice));
      const items = choice.items.map(({ entry: { name }, partOf }) => ({
        name,
        part_of: partOf ?? null,
        changed: changed.has(name),
      }));
      return { dry_run: dryRun, location: choice.catalog.target.label, items };
    }),
  );
}

/** One that is held already gets the new reason, if one is given. */
export function placeHolds(config: TargetConfig, request: HoldRequest, context: Context): Promise<HoldsReport> {
  const reason = request.reason?.trim() || undefined;
  if (reason && reason.length > LONGEST_REASON)
    throw usageError(`a reason can have at most ${LONGEST_REASON} characters`);
  return changeHolds(config, request, context, async ({ catalog: { target, holds }, items }) => {
    await requireHeeded(target, context.log);
    const present = await holds.read(items.map(({ entry }) => entry));
    const isDue = (name: string): boolean =>
      !present.has(name) || (reason ?? present.get(name)?.reason) !== present.get(name)?.reason;
    const due = items.filter(({ entry, partOf }) => (partOf ? !present.has(entry.name) : isDue(entry.name)));
    // The parts come first, so that whatever shows as held is held whole.
    for (const { entry } of request.dryRun ? [] : [...due].reverse()) await holds.place(entry, reason);
    return due.map(({ entry }) => entry.name);
  });
}

export function releaseHolds(config: TargetConfig, request: HoldRequest, context: Context): Promise<HoldsReport> {
  return changeHolds(config, request, context, async ({ catalog: { target, holds }, items }) => {
    const held = items.map(({ entry }) => entry).filter(holds.has);
    if (held.length > 0 && !(await target.mayDelete()))
      throw new SnapferryError('FORBIDDEN', `${quote(target.label)} does not let this client release a hold`, {
        hint: 'Release it on the server.',
      });
    if (!request.dryRun) await holds.release(held);
    return held.map(({ name }) => name);
  });
}
