import { isIntact } from '../../plan/identity.js';
import { type SeriesNames, seriesKey } from '../../plan/names.js';
import { type Layout, type Listing, type SeriesSnapshot, stampWithoutRecord } from './layout.js';

/** Snapshots that snapferry takes and prunes itself: `<folder>/<prefix><timestamp>`. */
export class NativeLayout implements Layout {
  readonly key: string;

  constructor(
    private readonly folder: string,
    readonly own: SeriesNames,
  ) {
    this.key = seriesKey(own.prefix);
  }

  async list({ entries, filesystem }: Listing): Promise<SeriesSnapshot[]> {
    const start = this.folder === '/' ? '/' : `${this.folder}/`;
    return entries
      .filter(({ lineage }) => isIntact(lineage))
      .map(({ name, time, counter, stamp, lineage }) => ({
        name,
        path: start + name,
        time,
        counter,
        stamp: stamp ?? stampWithoutRecord(lineage, time, filesystem),
        lineage,
        sendable: true,
      }));
  }
}
