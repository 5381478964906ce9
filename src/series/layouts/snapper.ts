import { dirname, join } from 'node:path';
import { type Host, PRIVATE_FOLDER } from '../../hosts/host.js';
import { contentGeneration, identityOf, isIntact } from '../../plan/identity.js';
import type { SnapperSettings } from '../../plan/job.js';
import type { Backup } from '../../plan/transfers.js';
import type { Naming } from '../../targets/target.js';
import { byGeneration, type Layout, type SeriesSnapshot } from './layout.js';

const SIDE_FILE = 'info.xml';
const PIN = /^snapper-pin-(\d+)-(\d+)-/;

export const isSnapperName = (name: string): boolean => /^\d+\/snapshot$/.test(name);

const element = (xml: string | undefined, name: string): string | undefined =>
  new RegExp(`<${name}>\\s*([^<]*?)\\s*</${name}>`).exec(xml ?? '')?.[1];

function dateOf(xml: string | undefined): number | undefined {
  const time = Date.parse(`${element(xml, 'date')?.replace(' ', 'T')}Z`);
  return Number.isNaN(time) ? undefined : time;
}

export const SNAPPER_NAMING: Naming = {
  depth: 2,
  sideFile: SIDE_FILE,
  timeOf: (name, sideText) => (/^\d+(_\d+)?\/snapshot$/.test(name) ? dateOf(sideText) : undefined),
};

/** snapper's `<folder>/<number>/snapshot`. They are sent as they are, and never changed or pruned. */
export class SnapperLayout implements Layout {
  readonly key = 'snapper';
  readonly naming = SNAPPER_NAMING;

  constructor(
    private readonly host: Host,
    private readonly folder: string,
    private readonly settings: SnapperSettings,
  ) {}

  async list(): Promise<SeriesSnapshot[]> {
    const found = (await this.host.subvolumes(this.folder, 2)).filter(
      (each) => isSnapperName(each.name) && isIntact(each),
    );
    const texts = await this.host.readFiles(found.map(({ name }) => join(this.folder, dirname(name), SIDE_FILE)));
    const snapshots = found.flatMap((lineage, index): SeriesSnapshot[] => {
      const sideText = texts[index];
      const time = dateOf(sideText);
      // Without its info.xml, snapper is still making it, or is deleting it.
      if (time === undefined) return [];
      return [
        {
          name: lineage.name,
          path: join(this.folder, lineage.name),
          time,
          lineage,
          sideText,
          sendable: this.isWanted(sideText, time),
        },
      ];
    });
    const present = new Set(snapshots.map(({ lineage }) => identityOf(lineage)));
    snapshots.push(...(await this.pins()).filter(({ lineage }) => !present.has(identityOf(lineage))));
    // A pin was made later than its original, and has the original's generation as its stransid.
    const age = ({ lineage }: SeriesSnapshot): bigint =>
      lineage.receivedUuid ? lineage.stransid : contentGeneration(lineage);
    return snapshots.sort(
      (one, other) =>
        byGeneration(age(one), age(other)) || Number.parseInt(one.name, 10) - Number.parseInt(other.name, 10),
    );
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

  private async pins(): Promise<SeriesSnapshot[]> {
    const folder = join(this.folder, PRIVATE_FOLDER);
    return (await this.host.subvolumes(folder, 1)).flatMap((lineage) => {
      const [, number, seconds] = PIN.exec(lineage.name) ?? [];
      if (!number || !isIntact(lineage)) return [];
      return {
        name: `${number}/snapshot`,
        path: join(folder, lineage.name),
        time: Number(seconds) * 1000,
        lineage,
        sendable: false,
      };
    });
  }

  /** snapper reuses the number of a deleted last snapshot. The backup of the earlier one stays; the new one gets `_N`. */
  reconcile(snapshots: SeriesSnapshot[], backups: readonly Backup[]): void {
    const holders = new Map<string, Set<string>>();
    for (const { name, lineage } of backups)
      holders.set(name, (holders.get(name) ?? new Set<string>()).add(identityOf(lineage)));
    for (const snapshot of snapshots) {
      const number = Number.parseInt(snapshot.name, 10);
      const isTaken = (): boolean =>
        [...(holders.get(snapshot.name) ?? [])].some((holder) => holder !== identityOf(snapshot.lineage));
      for (let sequence = 1; isTaken(); sequence++) snapshot.name = `${number}_${sequence}/snapshot`;
    }
  }

  async keepPins(snapshots: readonly SeriesSnapshot[], pinned: ReadonlySet<string>): Promise<void> {
    // btrfs-progs cannot give a copy its original's identity, without which it is no use as a parent.
    if (!(await this.host.info()).native) return;
    const pins = await this.pins();
    const held = new Set(pins.map(({ lineage }) => identityOf(lineage)));
    for (const { name, path, time, lineage } of snapshots) {
      const identity = identityOf(lineage);
      if (!pinned.has(identity) || held.has(identity)) continue;
      const pin = `snapper-pin-${Number.parseInt(name, 10)}-${Math.floor(time / 1000)}-${identity.slice(0, 8)}`;
      await this.host.snapshot(path, join(this.folder, PRIVATE_FOLDER, pin), true);
    }
    for (const { path, lineage } of pins) if (!pinned.has(identityOf(lineage))) await this.host.deleteSubvolume(path);
  }
}
