import { contentGeneration, identityOf, type Lineage } from './identity.js';
import type { Stamp } from './stamp.js';

/** What is known about the age of a snapshot or a backup. */
export interface Aged {
  time: number;
  /** Orders those with one time: the N of a name's final _N, or snapper's number. */
  counter?: number | undefined;
  stamp?: Stamp | undefined;
  lineage: Lineage;
}

const LATEST_GENERATION = 2n ** 64n;

const sequenceOf = ({ stamp }: Aged): number => stamp?.sequence ?? 0;
const byTime = (one: Aged, other: Aged): number => one.time - other.time || (one.counter ?? 0) - (other.counter ?? 0);
/** A generation of 0 is one that is not known. */
const byGeneration = (one: bigint, other: bigint): number =>
  one === other || one === 0n || other === 0n ? 0 : one > other ? 1 : -1;

function byContent(one: Lineage, other: Lineage): number {
  if (one.receivedUuid && other.receivedUuid) return byGeneration(one.stransid, other.stransid);
  // A received subvolume and an original count the generations of different filesystems.
  return one.receivedUuid || other.receivedUuid ? 0 : byGeneration(contentGeneration(one), contentGeneration(other));
}

/**
 * Without records, each witness can mislead: the time after a wrong clock, the content's generation after a rollback or on
 * a new disk, and the order of arrival after copying. They seldom do so together, so the majority decides.
 */
function byWitnesses(one: Aged, other: Aged): number {
  const arrival = byGeneration(one.lineage.otransid, other.lineage.otransid);
  const areOriginals = !one.lineage.receivedUuid && !other.lineage.receivedUuid;
  if (areOriginals && one.lineage.parentUuid === other.lineage.parentUuid && arrival !== 0) return arrival;
  const time = Math.sign(byTime(one, other));
  const recorded = Math.sign(sequenceOf(one)) - Math.sign(sequenceOf(other));
  return time + byContent(one.lineage, other.lineage) + arrival || recorded || (areOriginals && arrival) || time;
}

/** Generations are certain between two snapshots that were taken on one filesystem. */
function byOrigin(one: Stamp | undefined, other: Stamp | undefined): number {
  return one?.generation && other?.generation && one.filesystem === other.filesystem
    ? one.generation - other.generation
    : 0;
}

/** The entries of one series in one store, oldest first. */
export function inOrder<T extends Aged>(entries: readonly T[]): T[] {
  const recorded = entries
    .filter((entry) => sequenceOf(entry) > 0)
    .sort(
      (one, other) => sequenceOf(one) - sequenceOf(other) || byOrigin(one.stamp, other.stamp) || byTime(one, other),
    );
  if (recorded.length === entries.length) return recorded;
  const others = entries
    .filter((entry) => sequenceOf(entry) === 0)
    .sort(byTime)
    .sort((one, other) => byOrigin(one.stamp, other.stamp) || byWitnesses(one, other));
  // Merging from the newest end keeps a doubtful old entry from misplacing the ones that matter most.
  const newest: T[] = [];
  while (recorded.length > 0 && others.length > 0)
    newest.push((byWitnesses(recorded.at(-1) as T, others.at(-1) as T) >= 0 ? recorded : others).pop() as T);
  return [...recorded, ...others, ...newest.reverse()];
}

/** Sorts those of `items` that have a rank among their own places. The rest stay where they are. */
export function reorderAmong<T>(items: readonly T[], rankOf: (item: T) => number | undefined): T[] {
  const ranked = items
    .filter((item) => rankOf(item) !== undefined)
    .sort((one, other) => (rankOf(other) as number) - (rankOf(one) as number));
  return items.map((item) => (rankOf(item) === undefined ? item : (ranked.pop() as T)));
}

/**
 * Whether a snapshot is newer than a backup whose own snapshot is gone. A lower sequence does not settle that, since the
 * source may have counted without this store, after a restore or the loss of its records. `filesystems` are the tags of
 * all that the store has backups from.
 */
export function isNewerThan(snapshot: Aged, backup: Aged, filesystems: ReadonlySet<string>): boolean {
  const { stamp, lineage } = snapshot;
  if (sequenceOf(backup) === 0) {
    const received = { receivedUuid: identityOf(lineage), stransid: lineage.ctransid, otransid: LATEST_GENERATION };
    return byWitnesses({ ...snapshot, lineage: { ...lineage, ...received } }, backup) >= 0;
  }
  if (sequenceOf(snapshot) > sequenceOf(backup)) return true;
  // The series has moved to a filesystem that this store has not seen yet.
  if (stamp?.generation && !filesystems.has(stamp.filesystem)) return true;
  return (byOrigin(stamp, backup.stamp) || byTime(snapshot, backup)) >= 0;
}
