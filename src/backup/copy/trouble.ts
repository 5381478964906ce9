import { asError, failureOf, isInterruption, SnapferryError } from '../../base/errors.js';
import { listSome, quote } from '../../base/text.js';
import { identityOf } from '../../plan/identity.js';
import type { SeriesSnapshot } from '../../series/layouts/layout.js';
import { canBeCopied } from '../../series/layouts/stored.js';
import { chooseNested } from '../../series/nested/members.js';
import { readOrigins } from '../../series/origins.js';
import { ArchiveTarget } from '../../targets/archive/archive-target.js';
import { fail, type PlannedTarget, type SeriesRun, warn, warnOnce } from '../series-run.js';

// A store that is copied from can be failing, and can be pruned meanwhile.

/** Whether a snapshot can no longer be opened at its source, and why. */
export async function troubleWith(
  { series }: SeriesRun,
  { name, path }: SeriesSnapshot,
): Promise<'gone' | SnapferryError | undefined> {
  const from = series.store?.catalog.target;
  if (!from) return undefined;
  let isThere = true;
  const failure = await failureOf(async () => {
    isThere = from instanceof ArchiveTarget ? await from.stillHas({ name }) : (await series.host.probe(path)).exists;
  });
  if (failure && !isInterruption(failure))
    return new SnapferryError('UNREADABLE', `${quote(name)} cannot be opened: ${failure.message}`);
  return isThere ? undefined : 'gone';
}

/** Whether a failure to price a stream is the fault of the one backup, which then must not stop the others. */
export async function isOwnFault(run: SeriesRun, snapshot: SeriesSnapshot, thrown: unknown): Promise<boolean> {
  const { code, errno } = asError(thrown);
  if (!run.series.store) return false;
  return (
    code === 'SEND_FAILED' || errno === 'EIO' || errno === 'EUCLEAN' || (await troubleWith(run, snapshot)) !== undefined
  );
}

/** Names what a store holds of a series and cannot give. Returns whether it can give anything. */
export async function accountForStore(run: SeriesRun, targets: readonly PlannedTarget[]): Promise<boolean> {
  const { series, snapshots, context } = run;
  const { catalog } = series.store ?? {};
  if (!catalog) return false;
  const entries = catalog.entriesOf(series.layout.key);
  for (const { target, catalog: held } of targets) {
    const lacking = entries.filter(
      (entry) =>
        !canBeCopied(entry) &&
        !held.named(entry.name) &&
        held.withIdentity(entry.formerIdentity ?? identityOf(entry.lineage)).length === 0,
    );
    if (lacking.length === 0) continue;
    const why = catalog.target.isChained ? 'are incomplete, or have no identity' : 'are writable, or were changed';
    const error = new SnapferryError(
      'DAMAGED',
      `these backups in ${quote(series.label)} ${why}, so they are not copied: ${listSome(lacking.map(({ name }) => quote(name)))}`,
      {
        hint: '`snapferry verify --repair` heals what it can. Delete the rest once you have saved what you need from them.',
      },
    );
    fail(run, target.label, error);
  }
  const entry = entries.at(-1);
  const own = entry && catalog.seriesOf(entry);
  if (own && series.store?.nested.length && !catalog.target.isChained) {
    const { lacking } = await chooseNested(catalog, await readOrigins(catalog), { series: own, entry }, context.log);
    if (lacking.length > 0)
      warn(
        run,
        `${entry.name} in ${quote(series.label)} lacks the backups of its nested subvolumes ${listSome(lacking.map(quote))}, and so does its copy`,
      );
  }
  const strays = catalog.others.filter(({ lineage }) => !lineage.receivedUuid).map(({ name }) => quote(name));
  if (strays.length > 0)
    warnOnce(run, `${quote(series.label)} also holds what is no backup, and is not copied: ${listSome(strays)}`);
  return snapshots.length > 0;
}
