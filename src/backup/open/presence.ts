import { dirname } from 'node:path';
import type { SnapferryError } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { quote } from '../../base/text.js';
import type { TargetConfig } from '../../plan/job.js';
import type { Catalog } from '../../series/catalog.js';
import { isSameSource } from '../../series/claims.js';
import { type KnownTarget, updateKnownTarget } from '../../series/known-targets.js';
import { absent } from '../../targets/presence.js';
import type { TargetSite } from '../../targets/target.js';
import type { SeriesRun } from '../series-run.js';

// A path can come to lie on another filesystem, most often because the backup disk is not mounted.

export const disksOf = ({ state }: SeriesRun, label: string): string[] =>
  Object.keys(state.data.targets[label]?.disks ?? {});

const notMounted = (point: string, hint?: string): SnapferryError =>
  absent(`${quote(point)} is an empty folder, and no disk is mounted on it`, hint);

/** Throws if the target lies under a mount point that has no disk. */
export async function requireMounted(
  run: SeriesRun,
  { requireMount }: TargetConfig,
  { mounting, exists, identity = '' }: TargetSite,
  known: KnownTarget,
): Promise<void> {
  if (!mounting) return;
  const { path, mountPoint, isVacant } = mounting;
  const isEnrolled = [...disksOf(run, known.target), ...known.disks].includes(identity);
  const earlier = known.mountPoint;
  if (earlier !== undefined && earlier !== mountPoint && isWithin(earlier, mountPoint) && isWithin(path, earlier)) {
    if (await isVacant(earlier))
      throw notMounted(
        earlier,
        'Mount the backup disk. Nothing was written. If it is no mount point any more, put a file in it and use --adopt.',
      );
    if (!isEnrolled && !run.job.adopt)
      throw absent(
        `no disk is mounted at ${quote(earlier)}, as one was before`,
        'Mount the backup disk, or enrol the filesystem that is there now with --adopt. Nothing was written.',
      );
  }
  const folder = exists ? path : dirname(path);
  if (requireMount === true && !isEnrolled && !run.job.adopt && folder !== mountPoint && (await isVacant(folder)))
    throw notMounted(
      folder,
      'Mount the backup disk. If this folder is on that disk already, use --adopt once. Nothing was written.',
    );
}

/** Throws unless this disk was enrolled for the target, is its first, or holds backups of this source. */
export function requireEnrolled(
  run: SeriesRun,
  { identity = '' }: TargetSite,
  known: KnownTarget,
  catalog: Catalog,
): void {
  const { job, series, snapshots } = run;
  const enrolled = disksOf(run, known.target);
  if (job.adopt || enrolled.length === 0 || [...enrolled, ...known.disks].includes(identity)) return;
  const { sound } = catalog.claims;
  // The series' own claim has been checked by now.
  if (sound.has(series.layout.key) || [...sound.values()].some(({ owner }) => isSameSource(owner, series.owner)))
    return;
  if (snapshots.some(({ lineage }) => catalog.backupsOf(lineage).length > 0)) return;
  throw absent(
    `${quote(known.target)} is not on the filesystem that was used before (${enrolled.join(', ')})`,
    'Mount the backup disk, or enrol this one with --adopt. Nothing was written.',
  );
}

/** Enrols a disk for all sources. One that a new source has merely taken as its first is not forced on the others. */
export function rememberDisk(run: SeriesRun, label: string, identity: string, { mounting }: TargetSite): Promise<void> {
  const change = ({ disks }: KnownTarget): Partial<KnownTarget> => ({
    disks: disks.length === 0 || run.job.adopt ? [...new Set([...disks, ...disksOf(run, label), identity])] : disks,
    mountPoint: mounting?.mountPoint,
  });
  return updateKnownTarget(label, change, run.context.log);
}
