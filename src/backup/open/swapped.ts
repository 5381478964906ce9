import { SILENT } from '../../base/context.js';
import { usageError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { locationText } from '../../plan/location.js';
import { readClaims } from '../../series/claims.js';
import type { Series } from '../../series/series.js';
import { BtrfsFolder } from '../../targets/btrfs-folder.js';
import type { JobScope } from '../series-run.js';

/** Throws if the source holds the backups of one of the targets, which is then somebody's live data. */
export async function refuseSwapped({ job, connections }: JobScope, { host, source, label }: Series): Promise<void> {
  if (job.adopt || job.targets.length === 0) return;
  const store = new BtrfsFolder(host, source.path);
  const files = await store.listRecords().catch(() => []);
  const owners = [...(await readClaims(store, files, SILENT)).sound.values()].map(({ owner }) => owner);
  for (const { location, ssh } of owners.length > 0 ? job.targets : []) {
    if (location.kind !== 'btrfs') continue;
    // A target that cannot be reached is reported when it is opened.
    const place = await connections
      .host(location.ssh, ssh)
      .then((other) => other.probe(location.path))
      .catch(() => undefined);
    const isBackedUpThere = owners.some(
      ({ source: path, filesystem, subvolume }) =>
        filesystem === place?.filesystemUuid &&
        (path === place.path || (subvolume && subvolume === place.subvolume?.uuid)),
    );
    if (isBackedUpThere)
      throw usageError(
        `${quote(label)} holds the backups of ${quote(locationText(location))}, so source and target seem to be swapped`,
        'The source comes first. To get data back, use `snapferry restore`. Nothing was written.',
      );
  }
}
