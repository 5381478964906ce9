import { resolve } from 'node:path';
import type { Logger } from '../base/context.js';
import { quote } from '../base/text.js';
import type { Host, Place } from '../hosts/host.js';
import type { NamedSubvolume } from '../native/subvolumes.js';
import type { Job } from '../plan/job.js';
import { SeriesNames } from '../plan/names.js';

export interface SeriesSpot {
  folder: string;
  prefix: string;
}

function defaultsOfOlderTools(hostname: string): (SeriesSpot & { tool: string })[] {
  return [
    { tool: 'btrfs-backup', folder: 'snapshot', prefix: '' },
    { tool: 'btrfs-backup-ng 0.5', folder: '.snapshots', prefix: '' },
    { tool: 'btrfs-backup-ng 0.6', folder: '.btrfs-backup-ng/snapshots', prefix: `${hostname}-` },
    { tool: 'btrfs-backup-ng 0.9', folder: '.snapshots', prefix: `${hostname}-` },
  ];
}

/** A series that an older tool began where the job leaves folder or prefix open, unless there is one of our own. */
export async function findOlderSeries(
  job: Job,
  host: Host,
  source: Place,
  own: SeriesSpot,
  log: Logger,
): Promise<SeriesSpot | undefined> {
  if (job.snapshotFolder !== undefined && job.prefix !== undefined) return undefined;
  const files = new Map<string, Promise<string[]>>();
  const namesIn = async ({ folder, prefix }: SeriesSpot): Promise<Set<string>> => {
    const path = resolve(source.path, folder);
    if (!files.has(path)) files.set(path, host.listFiles(path));
    const names = new SeriesNames(prefix, job.timestampFormat);
    return new Set((await files.get(path))?.filter((name) => names.parse(name)));
  };
  if ((await namesIn(own)).size > 0) return undefined;

  let best: (SeriesSpot & { tool: string; newest: NamedSubvolume }) | undefined;
  for (const older of defaultsOfOlderTools((await host.info()).hostname)) {
    const spot = { tool: older.tool, folder: job.snapshotFolder ?? older.folder, prefix: job.prefix ?? older.prefix };
    const names = await namesIn(spot);
    // A folder outside the source can be shared, so there only snapshots of this very source count.
    const isOurs = (each: NamedSubvolume): boolean =>
      job.snapshotFolder === undefined || each.parentUuid === source.subvolume?.uuid;
    for (const each of names.size > 0 ? await host.subvolumes(resolve(source.path, spot.folder), 1) : []) {
      if (names.has(each.name) && each.readOnly && isOurs(each) && each.otransid > (best?.newest.otransid ?? 0n))
        best = { ...spot, newest: each };
    }
  }
  if (best)
    log.info(`Carrying on the ${best.tool} series in ${quote(best.folder)} with the prefix ${quote(best.prefix)}`);
  return best;
}
