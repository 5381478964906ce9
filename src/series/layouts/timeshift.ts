import { dirname, join } from 'node:path';
import { isRecord, parseJson } from '../../base/state-file.js';
import { type Host, PRIVATE_FOLDER } from '../../hosts/host.js';
import { identityOf, isIntact } from '../../plan/identity.js';
import { type Aged, inOrder } from '../../plan/order.js';
import type { Layout, SeriesSnapshot } from './layout.js';

export const TIMESHIFT_SIDE_FILE = 'info.json';
const WIDEST_ZONE_GAP_MS = 26 * 3_600_000;

export const timeshiftKey = (member: string): string => `timeshift-${member}`;

/** Splits `2024-05-01_12-00-00/@home`. */
export function parseTimeshiftName(name: string): { time: number; member: string } | undefined {
  const [, day, clock, member] = /^(\d{4}-\d\d-\d\d)_(\d\d-\d\d-\d\d)\/(@[^/]*)$/.exec(name) ?? [];
  const time = Date.parse(`${day}T${clock?.replaceAll('-', ':')}`);
  return member === undefined || Number.isNaN(time) ? undefined : { time, member };
}

/** A name is in the local time of some zone, and the side file says which. */
function exactTime(named: number, sideText: string): number {
  const info = parseJson(sideText);
  const created = isRecord(info) ? Number(info.created) * 1000 : Number.NaN;
  return Math.abs(created - named) <= WIDEST_ZONE_GAP_MS ? created : named;
}

/**
 * One of the subvolumes in Timeshift's `<folder>/snapshots/<date>/`. Those are writable, so a read-only copy of each
 * is sent. A copy is kept for as long as it is pinned.
 */
export class TimeshiftLayout implements Layout {
  readonly key: string;
  readonly liveSubvolume: string;
  readonly namesAreUnique = true;

  constructor(
    private readonly host: Host,
    private readonly folder: string,
    private readonly member: string,
  ) {
    this.key = timeshiftKey(member);
    this.liveSubvolume = join(dirname(folder), member);
  }

  private timeOf(name: string): number | undefined {
    const parsed = parseTimeshiftName(name);
    return parsed?.member === this.member ? parsed.time : undefined;
  }

  async list(): Promise<SeriesSnapshot[]> {
    const root = join(this.folder, 'snapshots');
    const originals = (await this.host.subvolumes(root, 2)).filter(({ name }) => this.timeOf(name));
    const texts = await this.host.readFiles(
      originals.map(({ name }) => join(root, dirname(name), TIMESHIFT_SIDE_FILE)),
    );
    const byName = new Map<string, Aged & { snapshot: SeriesSnapshot }>();
    for (const copy of await this.copies()) byName.set(copy.name, { ...copy, snapshot: copy });
    for (const [index, original] of originals.entries()) {
      const { name, parentUuid: takenOf } = original;
      const text = texts[index];
      // Timeshift writes the side file last.
      if (text === undefined) continue;
      const copyAs = `timeshift-${name.replace('/', '+')}`;
      const time = exactTime(this.timeOf(name) ?? 0, text);
      const toCopy = { name, path: join(root, name), lineage: { ...original, readOnly: false }, copyAs };
      const sideFile = { name: TIMESHIFT_SIDE_FILE, text };
      const snapshot = { ...(byName.get(name)?.snapshot ?? toCopy), time, takenOf, sideFile, sendable: true };
      // The original says more about its age than a copy does.
      byName.set(name, { time, lineage: original, snapshot });
    }
    return inOrder([...byName.values()]).map(({ snapshot }) => snapshot);
  }

  private async copies(): Promise<SeriesSnapshot[]> {
    const folder = join(this.folder, PRIVATE_FOLDER);
    return (await this.host.subvolumes(folder, 1)).flatMap((lineage) => {
      const name = lineage.name.replace(/^timeshift-/, '').replace('+', '/');
      const time = isIntact(lineage) ? this.timeOf(name) : undefined;
      return time === undefined ? [] : { name, path: join(folder, lineage.name), time, lineage, sendable: false };
    });
  }

  async keepPins(_snapshots: readonly SeriesSnapshot[], pinned: ReadonlySet<string>): Promise<void> {
    for (const { path, lineage } of await this.copies())
      if (!pinned.has(identityOf(lineage))) await this.host.deleteSubvolume(path);
  }
}
