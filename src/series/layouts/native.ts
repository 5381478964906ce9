import { join } from 'node:path';
import { asFileName } from '../../base/paths.js';
import type { Host } from '../../hosts/host.js';
import type { NamedSubvolume } from '../../native/subvolumes.js';
import { isIntact } from '../../plan/identity.js';
import type { SeriesNames } from '../../plan/names.js';
import type { Naming } from '../../targets/target.js';
import { byGeneration, type Layout, type OwnSeries, type SeriesSnapshot } from './layout.js';

const seriesKey = (prefix: string): string => `series-${asFileName(prefix)}`;

function nativeNaming(names: SeriesNames): Naming {
  return { depth: 1, timeOf: (name) => names.parse(name)?.time };
}

/** Snapshots that snapferry takes and prunes itself: `<folder>/<prefix><timestamp>`. */
export class NativeLayout implements Layout {
  readonly key: string;
  readonly naming: Naming;
  readonly own: OwnSeries;
  /** Everything that the last listing saw in the folder, of this series or not. */
  private takenNames: string[] = [];

  constructor(
    private readonly host: Host,
    private readonly folder: string,
    private readonly names: SeriesNames,
  ) {
    this.key = seriesKey(names.prefix);
    this.naming = nativeNaming(names);
    this.own = {
      prefix: names.prefix,
      timestampFormat: names.format,
      next: (now, alsoTaken) => {
        const name = names.next(now, [...this.takenNames, ...alsoTaken]);
        return { name, time: names.parse(name)?.time ?? now };
      },
    };
  }

  async list(): Promise<SeriesSnapshot[]> {
    const subvolumes = await this.host.subvolumes(this.folder, 1);
    this.takenNames = subvolumes.map(({ name }) => name);
    return this.pick(subvolumes);
  }

  /** Generations give the order, since a clock can go back. */
  pick(subvolumes: readonly NamedSubvolume[]): SeriesSnapshot[] {
    return subvolumes
      .flatMap((lineage) => {
        const time = isIntact(lineage) ? this.names.parse(lineage.name)?.time : undefined;
        return time === undefined
          ? []
          : { name: lineage.name, path: join(this.folder, lineage.name), time, lineage, sendable: true };
      })
      .sort((one, other) => byGeneration(one.lineage.otransid, other.lineage.otransid) || one.time - other.time);
  }
}
