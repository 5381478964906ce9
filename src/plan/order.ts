import { contentGeneration, identityOf, type Lineage } from './identity.js';
import type { Stamp } from './stamp.js';

/** For an archive: the full one that its chain begins with, and how many links lie between them. */
export interface ChainPlace {
  start: string;
  links: number;
}

/** What is known about the age of a snapshot or a backup. */
export interface Aged {
  time: number;
  /** Orders those with one time: the N of a name's final _N, or snapper's number. */
  counter?: number | undefined;
  stamp?: Stamp | undefined;
  lineage: Lineage;
  chain?: ChainPlace | undefined;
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

/** An archive has no generation, but comes after those that it builds on. */
function byArrival(one: Aged, other: Aged): number {
  if (!one.chain || !other.chain) return byGeneration(one.lineage.otransid, other.lineage.otransid);
  return one.chain.start === other.chain.start ? Math.sign(one.chain.links - other.chain.links) : 0;
}

/** The place of each archive in its chain, by name. A circle or a missing link ends a chain. */
export function placesInChains(
  archives: readonly { name: string; needs: string | undefined }[],
): Map<string, ChainPlace> {
  const needed = new Map(archives.map(({ name, needs }) => [name, needs]));
  const places = new Map<string, ChainPlace>();
  for (const archive of archives) {
    const unplaced = new Set<string>();
    let name: string | undefined = archive.name;
    for (; name !== undefined && !places.has(name) && !unplaced.has(name); name = needed.get(name)) unplaced.add(name);
    let place = name === undefined ? undefined : places.get(name);
    for (const link of [...unplaced].reverse()) {
      place = { start: place?.start ?? link, links: (place?.links ?? -1) + 1 };
      places.set(link, place);
    }
  }
  return places;
}

/**
 * Without records, each witness can mislead: the time after a wrong clock, the content's generation after a rollback or on
 * a new disk, and the order of arrival after copying. They seldom do so together, so the majority decides.
 */
function byWitnesses(one: Aged, other: Aged): number {
  const arrival = byArrival(one, other);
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
