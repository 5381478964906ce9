import { basename, dirname, join } from 'node:path';
import { append } from '../../base/collections.js';
import { SnapferryError } from '../../base/errors.js';
import { listSome, quote } from '../../base/text.js';
import { type Host, PRIVATE_FOLDER } from '../../hosts/host.js';
import { identityOf, isFiltered, isIntact } from '../../plan/identity.js';
import type { SnapperSettings } from '../../plan/job.js';
import { inOrder } from '../../plan/order.js';
import type { Backup } from '../../plan/transfers.js';
import { asCopy, copyName, type Kept, keptIn } from './copies.js';
import { type Layout, type Listing, type SeriesSnapshot, stampWithoutRecord } from './layout.js';

export const SNAPPER_KEY = 'snapper';
export const SNAPPER_SIDE_FILE = 'info.xml';
/** With the original's number and time. Before those a copy has its generation, which a pin has as its stransid. */
const PIN_OR_COPY = /^snapper-(?:pin|copy-(\d+))-(\d+)-(\d+)-/;

export const isSnapperName = (name: string): boolean => /^\d+\/snapshot$/.test(name);

const element = (xml: string | undefined, name: string): string | undefined =>
  new RegExp(`<${name}>\\s*([^<]*?)\\s*</${name}>`).exec(xml ?? '')?.[1];

export function snapperTime(xml: string | undefined): number | undefined {
  const time = Date.parse(`${element(xml, 'date')?.replace(' ', 'T')}Z`);
  return Number.isNaN(time) ? undefined : time;
}

/** Of a snapshot or a backup, whose name may have `_N` after the number. */
export function snapperNumber(name: string): number | undefined {
  return /^\d+(_\d+)?\/snapshot$/.test(name) ? Number.parseInt(name, 10) : undefined;
}

/** A copy without the excluded files has an identity of its own, and its original's time and stamp. Both have one number here. */
function isBackupOf(backup: Backup, snapshot: SeriesSnapshot): boolean {
  const { time, stamp, lineage, copyOf } = snapshot;
  if (!isIntact(backup.lineage)) return false;
  if (identityOf(backup.lineage) === (copyOf ?? identityOf(lineage))) return copyOf !== undefined;
  if (backup.time !== time) return false;
  return backup.stamp?.generation && stamp?.generation
    ? backup.stamp.generation === stamp.generation && backup.stamp.filesystem === stamp.filesystem
    : copyOf !== undefined || isFiltered(lineage);
}

export function sentAsAnother(backups: readonly Backup[]): (snapshot: SeriesSnapshot) => boolean {
  const byNumber = new Map<number | undefined, Backup[]>();
  for (const backup of backups) append(byNumber, snapperNumber(backup.name), backup);
  return (snapshot) =>
    byNumber.get(snapperNumber(snapshot.name))?.some((backup) => isBackupOf(backup, snapshot)) ?? false;
}

/** snapper reuses the number of a deleted last snapshot. The backup of the earlier one stays; the new one gets `_N`. */
export function renumberTaken(snapshots: SeriesSnapshot[], backups: readonly Backup[]): void {
  const holders = new Map<string, Backup[]>();
  for (const backup of backups) append(holders, backup.name, backup);
  for (const snapshot of snapshots) {
    const number = Number.parseInt(snapshot.name, 10);
    const identities = [identityOf(snapshot.lineage), snapshot.copyOf];
    const isAnothers = (holder: Backup): boolean =>
      !identities.includes(identityOf(holder.lineage)) && !isBackupOf(holder, snapshot);
    for (let sequence = 1; holders.get(snapshot.name)?.some(isAnothers); sequence++)
      snapshot.name = `${number}_${sequence}/snapshot`;
  }
}

const keptName = (kind: string, { name, time, lineage }: SeriesSnapshot): string =>
  `snapper-${kind}-${Number.parseInt(name, 10)}-${Math.floor(time / 1000)}-${identityOf(lineage).slice(0, 8)}`;

/** A pin or a copy as a possible parent. It was made later than its original, whose stamp it keeps. */
function asParent({ path, lineage, stem }: Kept, filesystem: string): SeriesSnapshot {
  const [, generation = lineage.stransid, number, seconds] = PIN_OR_COPY.exec(stem) ?? [];
  const time = Number(seconds) * 1000;
  const stamp = { ...stampWithoutRecord(lineage, time, filesystem), generation: Number(generation) };
  return { name: `${number}/snapshot`, path, time, counter: Number(number), stamp, lineage, sendable: false };
}

/** snapper's `<folder>/<number>/snapshot`. They are never changed or pruned. */
export class SnapperLayout implements Layout {
  readonly key = SNAPPER_KEY;
  readonly liveSubvolume: string | undefined;

  constructor(
    private readonly host: Host,
    private readonly folder: string,
    private readonly settings: SnapperSettings,
  ) {
    this.liveSubvolume = basename(folder) === '.snapshots' ? dirname(folder) : undefined;
  }

  async list({ filesystem, rules, log }: Listing): Promise<SeriesSnapshot[]> {
    const { onlyNumber } = this.settings;
    const all = (await this.host.subvolumes(this.folder, 2)).filter(({ name }) => isSnapperName(name));
    const writable = all.flatMap(({ name, readOnly }) => (readOnly ? [] : Number.parseInt(name, 10)));
    // No warning, since a system that was rolled back runs from such a snapshot for good.
    if (writable.length > 0) {
      const numbers = listSome(writable.sort((one, other) => one - other).map(String));
      log.info(`snapper's writable snapshots in ${quote(this.folder)} are not sent: ${numbers}`);
    }
    const found = all.filter(isIntact);
    const texts = await this.host.readFiles(
      found.map(({ name }) => join(this.folder, dirname(name), SNAPPER_SIDE_FILE)),
    );
    const originals = found.flatMap((lineage, index): SeriesSnapshot[] => {
      const sideText = texts[index];
      const time = snapperTime(sideText);
      // Without its info.xml, snapper is still making it, or is deleting it.
      if (sideText === undefined || time === undefined) return [];
      return [
        {
          name: lineage.name,
          path: join(this.folder, lineage.name),
          time,
          counter: snapperNumber(lineage.name),
          stamp: stampWithoutRecord(lineage, time, filesystem),
          lineage,
          sideFile: { name: SNAPPER_SIDE_FILE, text: sideText },
          sendable:
            onlyNumber === undefined ? this.isWanted(sideText, time) : snapperNumber(lineage.name) === onlyNumber,
        },
      ];
    });
    if (onlyNumber !== undefined && !originals.some(({ sendable }) => sendable))
      throw new SnapferryError(
        'NOT_FOUND',
        `snapper has no ${writable.includes(onlyNumber) ? 'read-only ' : ''}snapshot ${onlyNumber} in ${quote(this.folder)}`,
      );
    const kept = await this.kept();
    const snapshots = originals.map((original) =>
      rules
        ? asCopy(original, copyName(keptName(`copy-${original.stamp?.generation}`, original), rules), kept)
        : original,
    );
    const present = new Set(snapshots.flatMap(({ lineage, copyAs }) => (copyAs ? [] : identityOf(lineage))));
    const parents = kept.filter(({ lineage }) => !present.has(identityOf(lineage)));
    return inOrder([...parents.map((each) => asParent(each, filesystem)), ...snapshots]);
  }

  private isWanted(xml: string | undefined, time: number): boolean {
    const { includeTypes, excludeCleanup, minAgeSeconds } = this.settings;
    const oldEnough = minAgeSeconds === 0 || Date.now() - time >= minAgeSeconds * 1000;
    return (
      oldEnough &&
      includeTypes.includes(element(xml, 'type') ?? 'single') &&
      !excludeCleanup.includes(element(xml, 'cleanup') ?? '')
    );
  }

  private async kept(): Promise<Kept[]> {
    return (await keptIn(this.host, this.folder)).filter(({ stem }) => PIN_OR_COPY.test(stem));
  }

  sentAsAnother = sentAsAnother;
  reconcile = renumberTaken;

  async keepPins(snapshots: readonly SeriesSnapshot[], pinned: ReadonlySet<string>): Promise<void> {
    // btrfs-progs cannot give a copy its original's identity, without which it is no use as a parent.
    if (!(await this.host.info()).native) return;
    const kept = await this.kept();
    const held = new Set(kept.map(({ lineage }) => identityOf(lineage)));
    for (const snapshot of snapshots) {
      const identity = identityOf(snapshot.lineage);
      if (!pinned.has(identity) || held.has(identity)) continue;
      await this.host.snapshot(snapshot.path, join(this.folder, PRIVATE_FOLDER, keptName('pin', snapshot)), true);
    }
    for (const { path, lineage } of kept) if (!pinned.has(identityOf(lineage))) await this.host.deleteSubvolume(path);
  }
}
