import { iso } from '../../base/units.js';
import type { Finding, ScrubPlace } from '../../native/recovery.js';
import type { Entry } from '../../plan/transfers.js';
import type { Round } from '../../series/store/rounds.js';
import { ArchiveTarget } from '../../targets/archive/archive-target.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { nearestTo } from '../route.js';
import type { Check } from './check.js';
import type { SeriesCheck } from './series-check.js';
import { findArchiveDamage } from './stored-bytes.js';

/** What is done is saved this often, so a verify that is stopped loses no more. */
const LONGEST_STEP_MS = 10 * 60_000;

/** How far one step has come. */
interface Step {
  finished: Entry[];
  read: Map<string, Finding[]>;
  /** Where it stopped in the next one. */
  stoppedAt?: ScrubPlace | undefined;
}

/** A repair makes another subvolume or archive, in which a place means nothing. */
const versionOf = ({ name, lineage }: Entry): string => lineage.uuid ?? `${name} ${lineage.receivedUuid}`;
const checkedAt = ({ checked }: Round, { name }: Entry): string =>
  (Object.hasOwn(checked, name) && checked[name]) || '';

/** What the round has still to check: the backup that the last turn stopped in, and then the longest unchecked. */
export function pendingIn(round: Round, entries: readonly Entry[]): Entry[] {
  const rank = (entry: Entry): string =>
    round.stopped?.uuid === versionOf(entry) ? '' : `.${checkedAt(round, entry)}`;
  return entries
    .filter((entry) => round.begun === undefined || checkedAt(round, entry) < round.begun)
    .sort((one, other) => Number(rank(one) > rank(other)) - Number(rank(one) < rank(other)));
}

async function stepInArchive(
  target: ArchiveTarget,
  entry: Entry,
  from: ScrubPlace | undefined,
  until: number,
  signal: AbortSignal,
): Promise<Step> {
  const { length } = target.archiveOf(entry).parts;
  const findings: Finding[] = [];
  for (let part = Math.min(Number(from?.inode ?? 0), length - 1); part < length; ) {
    findings.push(...(await findArchiveDamage(target, entry, signal, part++)));
    if (part < length && findings.length === 0 && performance.now() >= until)
      return { finished: [], read: new Map(), stoppedAt: { inode: String(part), offset: '0' } };
  }
  return { finished: [entry], read: new Map([[entry.name, findings]]) };
}

async function step(
  { catalog, series, request, context }: Check,
  round: Round,
  pending: Entry[],
  until: number,
): Promise<Step> {
  const { target } = catalog;
  const first = pending[0] as Entry;
  const from = round.stopped?.uuid === versionOf(first) ? round.stopped : undefined;
  if (request.level === 'stream' && target instanceof ArchiveTarget)
    return stepInArchive(target, first, from, until, context.signal);
  if (request.level === 'stream' && target instanceof BtrfsTarget) {
    const waiting = new Set(pending);
    const sound = nearestTo(first, series)
      .filter((each) => !waiting.has(each) && !catalog.damage.has(each))
      .slice(0, 2);
    const pathsOf = (entries: Entry[]): string[] => entries.map(({ name }) => target.pathOf(name));
    const milliseconds = Math.max(Math.ceil(until - performance.now()), 0);
    const done = await target.host.scrubTurn(
      { subvolumes: pathsOf(pending), sound: pathsOf(sound), from, milliseconds },
      context.signal,
    );
    const finished = pending.slice(0, done?.findings.length);
    if (done)
      return {
        finished,
        read: new Map(finished.map(({ name }, index) => [name, done.findings[index] ?? []])),
        stoppedAt: done.stoppedAt,
      };
  }
  // A trial restore of an archive goes through its whole chain.
  return {
    finished: pending.filter((each) => each === first || (each.chain && each.chain.start === first.chain?.start)),
    read: new Map(),
  };
}

/** For a verify that has read these backups, all of the series, since `startedAt`. */
export const wholeRound = (entries: readonly Entry[], startedAt: number): Round => ({
  completed: iso(startedAt),
  checked: Object.fromEntries(entries.map(({ name }) => [name, iso(startedAt)])),
});

/** Takes a series' round further until the deadline, and at least a little. Returns how many backups the round still lacks. */
export async function takeTurn(
  series: SeriesCheck,
  round: Round,
  { startedAt, deadline }: { startedAt: number; deadline: number },
  save: () => Promise<void>,
): Promise<number> {
  const isNew = round.begun === undefined;
  const begun = round.begun ?? iso(startedAt);
  round.begun = begun;
  // After the clock went back, an earlier round must not pass for this one.
  const earlier = (time: string): string => (isNew && time >= begun ? iso(startedAt - 1) : time);
  round.checked = Object.fromEntries(
    series.check.series.entries.flatMap((entry) =>
      checkedAt(round, entry) ? [[entry.name, earlier(checkedAt(round, entry))]] : [],
    ),
  );
  let pending = pendingIn(round, series.check.series.entries);
  do {
    if (pending.length > 0) {
      const { finished, read, stoppedAt } = await step(
        series.check,
        round,
        pending,
        Math.min(deadline, performance.now() + LONGEST_STEP_MS),
      );
      await series.run(finished, read);
      for (const { name } of finished) round.checked[name] = iso(Math.max(Date.now(), Date.parse(begun)));
      const next = pending[finished.length];
      round.stopped = next && stoppedAt && { uuid: versionOf(next), ...stoppedAt };
      pending = pendingIn(round, series.check.series.entries);
    }
    if (pending.length === 0) Object.assign(round, { completed: begun, begun: undefined, stopped: undefined });
    await save();
  } while (pending.length > 0 && performance.now() < deadline);
  return pending.length;
}
