import { isWithin } from '../base/paths.js';
import { listSome, quote } from '../base/text.js';
import type { Gap } from '../native/salvage.js';
import type { Member } from '../plan/family.js';
import { identityOf, isIntact } from '../plan/identity.js';
import { locationText } from '../plan/location.js';
import { type Backup, copiesAmong, type Entry, isOwnBackup } from '../plan/transfers.js';
import type { CatalogSeries } from '../series/catalog.js';
import { isSameSource } from '../series/claims.js';
import { gapsIfAll } from '../series/damage.js';
import type { SeriesSnapshot } from '../series/layouts/layout.js';
import { isFromArchives } from './copy/chains.js';
import { type PlannedTarget, type SeriesRun, warn } from './series-run.js';
import { familyOf } from './source-past.js';

const PARENTS_TO_TRY = 3;
const RELATIVES_TO_FIND = 2;

function heldParents({ holdings, relatives, damaged }: PlannedTarget, snapshot: SeriesSnapshot): SeriesSnapshot[] {
  const closest = relatives.get(snapshot)?.filter((relative) => holdings.has(relative)) ?? [];
  return [...new Set([...closest, ...holdings.parentsFor(snapshot, PARENTS_TO_TRY + damaged.size)])]
    .filter((parent) => !damaged.has(parent) || damaged.get(parent))
    .slice(0, PARENTS_TO_TRY);
}

/** The parents to try for a snapshot, best first. After them comes a full send. `rehearsed` have not really arrived. */
export function parentsFor(
  run: SeriesRun,
  planned: PlannedTarget,
  snapshot: SeriesSnapshot,
  rehearsed?: ReadonlyMap<string, Entry>,
): SeriesSnapshot[] {
  if (isFromArchives(run.series)) return planned.relatives.get(snapshot) ?? [];
  if (!run.job.transfer.incremental) return [];
  const { holdings, target, catalog, promised } = planned;
  const parents = heldParents(planned, snapshot);
  const [nearest] = parents.flatMap((parent) => holdings.copiesOf(parent));
  const named = (name: string): Backup | undefined => {
    const link = rehearsed?.get(name) ?? catalog.named(name) ?? promised.get(name);
    return link && !catalog.damage.has(link) ? link : undefined;
  };
  // If a full stream is due, an earlier link of the same chain is no way round it.
  return nearest && target.mayBuildOn(nearest, named, snapshot)
    ? parents.slice(0, target.isChained ? 1 : undefined)
    : [];
}

/** What a stream must first put right in the target's copy of its parent. */
export interface Mending {
  /** What an uncorrected stream may have left wrong. */
  healParent: boolean;
  damagedInParent: Gap[] | undefined;
}

export function mendingFor({ corrected, damaged }: PlannedTarget, parent: SeriesSnapshot | undefined): Mending {
  return {
    healParent: parent !== undefined && corrected !== undefined && !corrected.has(identityOf(parent.lineage)),
    damagedInParent: parent && damaged.get(parent),
  };
}

/** Notes which of the possible parents have a backup that a verify found damaged. */
export async function findDamagedParents(run: SeriesRun, planned: PlannedTarget): Promise<void> {
  const { catalog, holdings, missing, borrowed, target } = planned;
  if (missing.length === 0 || !catalog.damage.exists) return;
  const { native, mends } = await run.series.sender.info();
  for (const snapshot of [...run.snapshots, ...borrowed]) {
    const copy = holdings.copiesOf(snapshot).find(catalog.damage.has);
    if (!copy) continue;
    const canMend = native && mends && !target.isChained;
    planned.damaged.set(snapshot, canMend ? gapsIfAll(await catalog.damage.read(copy, run.context.log)) : undefined);
  }
  const names = catalog.damagedIn(run.series.layout.key);
  if (names.length > 0 && !run.job.dryRun)
    warn(
      run,
      `${quote(target.label)} holds damaged backups, which \`snapferry verify --repair\` can heal: ${listSome(names, 3)}. New ones do not inherit the damage.`,
    );
}

/** Taken of the same subvolume, or one received on top of the other. Nothing outside the series is much closer. */
function isNextOfKin(one: SeriesSnapshot, other: SeriesSnapshot): boolean {
  const origin = ({ takenOf, lineage }: SeriesSnapshot): string | null => takenOf ?? lineage.parentUuid;
  return origin(one) === origin(other) || origin(one) === other.lineage.uuid || origin(other) === one.lineage.uuid;
}

/** The other series at a target that are backups of this very source, as before a rename. */
export function earlierSeries({ series }: SeriesRun, { catalog }: PlannedTarget): CatalogSeries[] {
  // Timeshift's series share one owner, and are of different subvolumes.
  if (series.nestedIn || !series.layout.own) return [];
  return catalog.series.filter(
    ({ key, claim }) => key !== series.layout.key && claim && isSameSource(claim.owner, series.owner),
  );
}

/** Another job of this invocation may prune an archive without knowing that we have just built on it. */
function isInOtherHands({ otherJobs }: SeriesRun, { target, catalog }: PlannedTarget, backup: Backup): boolean {
  const source = target.isChained ? catalog.seriesOf(backup)?.claim?.owner.source : undefined;
  const sharers = otherJobs.filter(({ targets }) =>
    targets.some(({ location }) => locationText(location) === target.label),
  );
  return (
    source !== undefined &&
    sharers.some((other) => other.layout === 'store' || ('path' in other.source && isWithin(source, other.source.path)))
  );
}

/** Makes a parent of a subvolume from outside the series, if the target holds it or is about to. */
function borrow(run: SeriesRun, planned: PlannedTarget, member: Member): SeriesSnapshot | undefined {
  const { path, lineage } = member;
  if (path === undefined || !isIntact(lineage)) return undefined;
  const lender = run.shared.takenBy.get(lineage.uuid);
  // Another series of the job may be pruned before our turn, and only its newest is sure to stay.
  const lent = lender?.snapshots.at(-1);
  if (lender && lent?.lineage.uuid !== lineage.uuid) return undefined;
  const found = planned.catalog.backupsOf(lineage).filter((copy) => lender || !isInOtherHands(run, planned, copy));
  const copies = found.length > 0 ? found : copiesAmong([planned.promised.get(lent?.name ?? '') ?? []].flat(), lineage);
  if (!copies[0]) return undefined;
  const relative = { name: copies[0].name, path, time: copies[0].time ?? 0, lineage, sendable: false };
  planned.holdings.borrow(relative, copies);
  planned.borrowed.add(relative);
  return relative;
}

/** Whatever the source still has of the target's backups of it, newest first, where no link says how they are related. */
async function* distantRelatives(run: SeriesRun, planned: PlannedTarget): AsyncGenerator<Member> {
  const family = await familyOf(run);
  const lines = [
    planned.catalog.entriesOf(run.series.layout.key),
    ...earlierSeries(run, planned).map(({ entries }) => entries),
  ];
  for (const entries of lines)
    for (const { lineage } of [...entries].reverse()) yield* family.withIdentity(identityOf(lineage));
}

/** Finds the closest relatives, wherever they lie, of each missing snapshot that has no next of kin at the target. */
export async function findRelatives(run: SeriesRun, planned: PlannedTarget): Promise<void> {
  const { missing, catalog, promised } = planned;
  if (missing.length === 0 || !run.job.transfer.incremental) return;
  const { corrects } = await run.series.sender.info();
  const rehearsal = planned.holdings.fork();
  let own: Map<string | null, SeriesSnapshot> | undefined;
  for (const snapshot of missing) {
    const [nearest] = rehearsal.parentsFor(snapshot, 1);
    const mayHaveOthers = nearest !== undefined || !catalog.isEmpty || promised.size > 0;
    if (mayHaveOthers && !(nearest && isNextOfKin(snapshot, nearest))) {
      const family = await familyOf(run);
      if (!own) for (const each of run.snapshots) family.add(each);
      own ??= new Map(run.snapshots.map((each) => [each.lineage.uuid, each]));
      // Only snapferry's own sender notices when two branches have given one inode number to different files.
      const straightLine = corrects ? undefined : family.ancestry(snapshot.lineage);
      const found: SeriesSnapshot[] = [];
      const consider = (member: Member): boolean => {
        const sibling = own?.get(member.lineage.uuid);
        const { uuid, parentUuid } = member.lineage;
        const isSafe = !straightLine || straightLine.has(uuid ?? '') || parentUuid === snapshot.lineage.parentUuid;
        const relative = sibling ? rehearsal.has(sibling) && sibling : isSafe && borrow(run, planned, member);
        return Boolean(relative && found.push(relative) >= RELATIVES_TO_FIND);
      };
      for (const member of family.relatives(snapshot.lineage)) if (consider(member)) break;
      if (!nearest && found.length === 0)
        for await (const member of distantRelatives(run, planned)) if (consider(member)) break;
      planned.relatives.set(snapshot, found);
    }
    rehearsal.add(snapshot);
  }
}

/** Drops the parents that an earlier series of the job was to deliver, and has not. */
export function confirmRelatives(planned: PlannedTarget): void {
  for (const relative of planned.borrowed)
    planned.holdings.borrow(relative, planned.catalog.backupsOf(relative.lineage));
}

/**
 * Why a snapshot goes in full, if the target has backups of its source. `wereRefused` says that parents were tried.
 * A reason that the user has not chosen is a warning.
 */
export function explainFull(
  run: SeriesRun,
  planned: PlannedTarget,
  snapshot: SeriesSnapshot,
  wereRefused: boolean,
): string | undefined {
  const { holdings, catalog, target } = planned;
  if (isFromArchives(run.series)) return holdings.newest() && 'the archive is a full one';
  if (wereRefused) return 'none of the snapshots that both sides have could serve as its parent';
  const hasParents = heldParents(planned, snapshot).length > 0;
  const backups = [...catalog.entriesOf(run.series.layout.key)];
  if (!hasParents) backups.push(...earlierSeries(run, planned).flatMap(({ entries }) => entries));
  if (!hasParents && !backups.some(({ lineage, isForeign }) => lineage.receivedUuid || isForeign)) return undefined;
  if (!run.job.transfer.incremental) return 'incrementals are turned off';
  if (hasParents)
    return "a new chain is due: the last is long or old enough, is damaged, is for other keys, or is another tool's";
  if (planned.damaged.size > 0) return 'the backups that it could build on are damaged';
  if (!backups.some(isOwnBackup) && target.isChained) return "another tool's archives are not built on";
  const identities = new Set(backups.map(({ lineage }) => identityOf(lineage)));
  const changed = run.snapshots.findLast((each) => identities.has(identityOf(each.lineage)) && !holdings.has(each));
  const reason = changed
    ? `${changed.name}, which both sides have, was changed on one of them`
    : 'the source no longer has any snapshot that the target holds';
  warn(run, `${snapshot.name} goes to ${quote(target.label)} in full: ${reason}`);
  return reason;
}
