import { dirname, join } from 'node:path';
import { type Host, PRIVATE_FOLDER } from '../../hosts/host.js';
import { identityOf, isIntact } from '../../plan/identity.js';
import type { Naming } from '../../targets/target.js';
import type { Layout, SeriesSnapshot } from './layout.js';

const SIDE_FILE = 'info.json';

/** Splits `2024-05-01_12-00-00/@home`. */
export function parseTimeshiftName(name: string): { time: number; member: string } | undefined {
  const [, day, clock, member] = /^(\d{4}-\d\d-\d\d)_(\d\d-\d\d-\d\d)\/(@[^/]*)$/.exec(name) ?? [];
  const time = Date.parse(`${day}T${clock?.replaceAll('-', ':')}`);
  return member === undefined || Number.isNaN(time) ? undefined : { time, member };
}

function timeshiftNaming(member: string): Naming {
  const timeOf = (name: string): number | undefined => {
    const parsed = parseTimeshiftName(name);
    return parsed?.member === member ? parsed.time : undefined;
  };
  return { depth: 2, sideFile: SIDE_FILE, timeOf };
}

/**
 * One of the subvolumes in Timeshift's `<folder>/snapshots/<date>/`. Those are writable, so a read-only copy of each
 * is sent. A copy is kept for as long as it is pinned.
 */
export class TimeshiftLayout implements Layout {
  readonly key: string;
  readonly naming: Naming;
  readonly namesAreUnique = true;

  constructor(
    private readonly host: Host,
    private readonly folder: string,
    member: string,
  ) {
    this.key = `timeshift-${member}`;
    this.naming = timeshiftNaming(member);
  }

  async list(): Promise<SeriesSnapshot[]> {
    const root = join(this.folder, 'snapshots');
    const originals = (await this.host.subvolumes(root, 2)).filter(({ name }) => this.naming.timeOf(name, undefined));
    const texts = await this.host.readFiles(originals.map(({ name }) => join(root, dirname(name), SIDE_FILE)));
    const byName = new Map((await this.copies()).map((copy) => [copy.name, copy]));
    for (const [index, original] of originals.entries()) {
      const { name } = original;
      const sideText = texts[index];
      // Timeshift writes the side file last.
      if (sideText === undefined) continue;
      const copyAs = `timeshift-${name.replace('/', '+')}`;
      const time = this.naming.timeOf(name, undefined) ?? 0;
      const toCopy = { name, path: join(root, name), time, lineage: { ...original, readOnly: false }, copyAs };
      byName.set(name, { ...(byName.get(name) ?? toCopy), sideText, sendable: true });
    }
    return [...byName.values()].sort((one, other) => one.time - other.time);
  }

  private async copies(): Promise<SeriesSnapshot[]> {
    const folder = join(this.folder, PRIVATE_FOLDER);
    return (await this.host.subvolumes(folder, 1)).flatMap((lineage) => {
      const name = lineage.name.replace(/^timeshift-/, '').replace('+', '/');
      const time = isIntact(lineage) ? this.naming.timeOf(name, undefined) : undefined;
      return time === undefined ? [] : { name, path: join(folder, lineage.name), time, lineage, sendable: false };
    });
  }

  async keepPins(_snapshots: readonly SeriesSnapshot[], pinned: ReadonlySet<string>): Promise<void> {
    for (const { path, lineage } of await this.copies())
      if (!pinned.has(identityOf(lineage))) await this.host.deleteSubvolume(path);
  }
}
