import { dirname } from 'node:path';
import { SILENT } from '../../base/context.js';
import { usageError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import type { Host, Place } from '../../hosts/host.js';
import { locationText } from '../../plan/location.js';
import { type Claim, isSameSource, peekAtClaims } from '../../series/claims.js';
import type { Series } from '../../series/series.js';
import { SourceState } from '../../series/state.js';
import { type JobScope, warn } from '../series-run.js';

function isOwnerAt({ owner, prefix }: Claim, { path, filesystemUuid, subvolume }: Place): boolean {
  // Another tool's snapshots are claimed by their folder, and users name the one around it too.
  const paths = [owner.source, ...(prefix === undefined ? [dirname(owner.source)] : [])];
  const isSameSubvolume = owner.subvolume !== undefined && owner.subvolume === subvolume?.uuid;
  return owner.filesystem === filesystemUuid && (paths.includes(path) || isSameSubvolume);
}

/** Another tool's backups have no claim. They are looked for only until the source has had a target. */
async function unclaimedBackupsIn({ host, source, home, layout }: Series): Promise<Set<string | null>> {
  const state = await SourceState.load(home, layout.key, source.path, SILENT);
  const found = Object.keys(state.data.targets).length > 0 ? [] : await host.subvolumes(source.path, 1);
  return new Set(found.flatMap(({ receivedUuid }) => receivedUuid ?? []));
}

async function hasOriginals(host: Host, { path, subvolume }: Place, identities: Set<string | null>): Promise<boolean> {
  const all = subvolume && identities.size > 0 ? await host.allSubvolumes(path) : [];
  return all.some(({ lineage }) => lineage.parentUuid === subvolume?.uuid && identities.has(lineage.uuid));
}

/** Throws if the source holds the backups of one of the targets, which is then somebody's live data. */
export async function refuseSwapped(scope: JobScope, series: Series): Promise<void> {
  const { job, connections } = scope;
  if (job.adopt || job.targets.length === 0 || series.store) return;
  const claims = await peekAtClaims(series.host, series.source.path);
  const unclaimed = await unclaimedBackupsIn(series).catch(() => new Set<null>());
  for (const { location, ssh } of claims.length + unclaimed.size > 0 ? job.targets : []) {
    if (location.kind !== 'btrfs') continue;
    const isBackedUpThere = async (): Promise<boolean> => {
      const host = await connections.host(location.ssh, ssh);
      const place = await host.probe(location.path);
      return claims.some((claim) => isOwnerAt(claim, place)) || hasOriginals(host, place, unclaimed);
    };
    // A target that cannot be reached is reported when it is opened.
    if (await isBackedUpThere().catch(() => false))
      throw usageError(
        `${quote(series.label)} holds the backups of ${quote(locationText(location))}, so source and target seem to be swapped`,
        'The source comes first. To get data back, use `snapferry restore`; if this is meant, use --adopt. Nothing was written.',
      );
  }
  const holdsBackups = series.layout.own && claims.some(({ owner }) => !isSameSource(owner, series.owner));
  // A source may be a target too, so this is said only before its first snapshot.
  if (holdsBackups && (await series.host.listFiles(series.folder)).length === 0)
    warn(
      scope,
      `${quote(series.label)} holds backups, which its snapshots leave out. To send those on, use \`snapferry copy\`.`,
    );
}
