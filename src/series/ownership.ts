import { SnapferryError } from '../base/errors.js';
import { quote } from '../base/text.js';
import type { Family } from '../plan/family.js';
import { identityOf } from '../plan/identity.js';
import { filesystemTag } from '../plan/stamp.js';
import { type Entry, isOwnBackup } from '../plan/transfers.js';
import type { Shelf } from '../targets/target.js';
import type { Catalog } from './catalog.js';
import { type Claim, hasSameName, isSameSource, type Owner } from './claims.js';
import type { SeriesSnapshot } from './layouts/layout.js';
import type { Series } from './series.js';
import type { SourceState } from './state.js';

/** A source that wants to write to a series, and what it can show for that. */
export interface Claimant {
  series: Series;
  snapshots: readonly SeriesSnapshot[];
  state: SourceState;
  /** Of the snapshot folder, for the native layout. */
  folder: Catalog<Shelf> | undefined;
  family(): Promise<Family>;
}

/** A series at one target. */
interface History {
  claim: Claim;
  /** The identity of its disk. */
  disk: string;
  /** Oldest first. */
  backups: Entry[];
}

const describe = ({ layout }: Series): string =>
  layout.own ? `the prefix ${quote(layout.own.prefix)}` : `the ${layout.key} series`;
const wayOut = ({ layout, store }: Series): string =>
  layout.own && !store ? 'another prefix with --snapshot-prefix' : 'a folder of its own';

function wrongOwner(series: Series, { host, source }: Owner, where: string): SnapferryError {
  const { owner } = series;
  const other = `${quote(`${host}:${source}`)}${host === owner.host && source === owner.source ? ' on another filesystem' : ''}`;
  return new SnapferryError('WRONG_OWNER', `${describe(series)} in ${quote(where)} belongs to ${other}`, {
    hint: `Give this source ${wayOut(series)}. To have it take the series over, use --adopt.`,
  });
}

/** Whether another subvolume, which `isIt` knows by its UUID, is still at the path that the series came from. */
async function isStillThere({ host, owner }: Series, path: string, isIt: (uuid: string) => boolean): Promise<boolean> {
  const uuid = (await host.probe(path).catch(() => undefined))?.subvolume?.uuid;
  return Boolean(uuid && uuid !== owner.subvolume && isIt(uuid));
}

/** Whether the source made this backup, or found it there when it last wrote to the series. */
function remembers({ state, folder }: Claimant, { claim, disk }: History, { lineage, stamp }: Entry): boolean {
  const identity = identityOf(lineage);
  if (folder?.recordOf(identity)) return true;
  return state
    .everyUseOf(disk)
    .some(
      ({ pin, store, sequence = 0 }) =>
        pin?.uuid === identity ||
        (store === claim.id && Boolean(stamp?.sequence) && sequence >= (stamp?.sequence ?? 0)),
    );
}

/** A copy of the whole disk has our names and UUIDs. It shows by a backup that is numbered past all that we have made. */
async function isFromTwin(claimant: Claimant, { claim, disk }: History, { lineage, stamp }: Entry): Promise<boolean> {
  const { series, state, folder } = claimant;
  const { subvolume, filesystem } = series.owner;
  // Another job of this source may have made it, and only this machine's own subvolumes can all be listed.
  if (!folder || series.host.urlPrefix || !subvolume || claim.owner.subvolume !== subvolume) return false;
  const seen = state.everyUseOf(disk).flatMap(({ store, sequence }) => (store === claim.id ? (sequence ?? []) : []));
  if (seen.length === 0 || stamp?.filesystem !== filesystemTag(filesystem)) return false;
  if (stamp.sequence <= Math.max(...seen, folder.highestSequence(series.layout.key))) return false;
  return (await claimant.family()).withIdentity(identityOf(lineage)).length === 0;
}

/** Whether the source comes from the series' history, as after a restore or a rollback. */
async function descends(claimant: Claimant, { claim: { owner: earlier }, backups }: History): Promise<boolean> {
  const { series, snapshots } = claimant;
  const { owner, live } = series;
  const family = await claimant.family();
  const start = live?.subvolume ?? snapshots.at(-1)?.lineage;
  const ancestry = start ? family.ancestry(start) : new Set<string>();
  const identities = backups.map(({ lineage }) => identityOf(lineage));
  const newest = identities.at(-1) ?? '';
  if (ancestry.has(newest)) return true;
  const takenOfUs = family.withIdentity(newest).some(({ lineage }) => lineage.parentUuid === live?.subvolume?.uuid);
  if (takenOfUs) return true;
  // An older state is the same source only if the newer one cannot still be running.
  if (!ancestry.has(earlier.subvolume ?? '') && !identities.some((identity) => ancestry.has(identity))) return false;
  if (earlier.filesystem !== owner.filesystem) return earlier.host === owner.host && earlier.source === owner.source;
  const isIt = (uuid: string): boolean => (earlier.subvolume ?? uuid) === uuid;
  return family.withIdentity(newest).length > 0 && !(await isStillThere(series, earlier.source, isIt));
}

/** Throws unless the series at a target is unclaimed, or its history is this source's. */
export async function requireOwner(claimant: Claimant, catalog: Catalog, disk: string): Promise<void> {
  const { series, snapshots } = claimant;
  const { owner, layout } = series;
  const claim = catalog.claims.sound.get(layout.key);
  if (!claim) return;
  const history = { claim, disk, backups: catalog.entriesOf(layout.key).filter(isOwnBackup) };
  const newest = history.backups.at(-1);
  const where = catalog.target.label;
  if (newest && snapshots.findLast(({ lineage }) => identityOf(lineage) === identityOf(newest.lineage))) return;
  if (hasSameName(claim.owner, owner)) {
    if (!newest || !(await isFromTwin(claimant, history, newest))) return;
    throw new SnapferryError(
      'WRONG_OWNER',
      `${describe(series)} in ${quote(where)} is in use by a clone of this machine, which made ${quote(newest.name)}`,
      { hint: `Give one of the two ${wayOut(series)}. If this disk was set back to an earlier state, use --adopt.` },
    );
  }
  const isSameSubvolume = claim.owner.subvolume
    ? claim.owner.subvolume === owner.subvolume
    : claim.owner.filesystem === owner.filesystem && claim.owner.source === owner.source;
  if (isSameSubvolume && (!newest || remembers(claimant, history, newest))) return;
  if (!newest || !(await descends(claimant, history))) throw wrongOwner(series, claim.owner, where);
}

/** Whether a store that is copied from has the newest backup that a target has of the series. */
export function isAheadOf({ series }: Pick<Claimant, 'series'>, catalog: Catalog): boolean {
  const newest = catalog.entriesOf(series.layout.key).findLast(isOwnBackup);
  return newest !== undefined && Boolean(series.store?.catalog.withIdentity(identityOf(newest.lineage)).length);
}

/** For a copy. Throws unless the series at a target is unclaimed, or is the same as the one in the store. */
export function requireSameSeries(claimant: Pick<Claimant, 'series' | 'snapshots'>, catalog: Catalog): void {
  const { series, snapshots } = claimant;
  const owner = catalog.claims.sound.get(series.layout.key)?.owner;
  if (!owner || hasSameName(owner, series.owner) || isAheadOf(claimant, catalog)) return;
  // An earlier release claimed its copies for the store that they came from.
  if (owner.source === series.source.path && owner.filesystem === series.source.filesystemUuid) return;
  const isThere = ({ lineage }: SeriesSnapshot): boolean => catalog.backupsOf(lineage).length > 0;
  const isSame = isSameSource(owner, series.owner);
  if (snapshots.slice(isSame ? 0 : -1).some(isThere) || (isSame && catalog.entriesOf(series.layout.key).length === 0))
    return;
  throw wrongOwner(series, owner, catalog.target.label);
}

/** Throws if the series in a snapshot folder is that of another source. */
export async function requireFolderOwner({ series, snapshots, state, family }: Claimant): Promise<void> {
  const { source: earlier, origins } = state.data;
  const { subvolume } = series.source;
  const ancestry = subvolume ? (await family()).ancestry(subvolume) : new Set<string>();
  const isRelated = [...origins, ...snapshots.map(({ lineage }) => identityOf(lineage))].some((each) =>
    ancestry.has(each),
  );
  if (isRelated && !(await isStillThere(series, earlier, (other) => origins.includes(other)))) return;
  throw wrongOwner(series, { ...series.owner, source: earlier }, series.folder);
}
