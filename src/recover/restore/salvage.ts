import { join } from 'node:path';
import { type Cleanup, withCleanup } from '../../base/async.js';
import { append } from '../../base/collections.js';
import { asError, throwIfAborted } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { escapeRawBytes } from '../../base/raw-names.js';
import { formatBytes } from '../../base/units.js';
import { holdSubvolume, withDirectory } from '../../hosts/local/descriptors.js';
import type { Gap } from '../../native/salvage.js';
import { subvolumeInfo } from '../../native/subvolumes.js';
import { DEFAULT_TARGET } from '../../plan/job.js';
import { ArchiveTarget } from '../../targets/archive/archive-target.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { type Fetched, Fetcher } from '../fetch.js';
import { type Donor, Donors, donorIn } from '../mend/donors.js';
import { preparePatch } from '../mend/patch.js';
import { PieceFinder } from '../mend/pieces.js';
import { nearestTo } from '../route.js';
import type { Workbench } from '../workbench.js';
import type { Located } from './locate.js';
import { type Remains, remainsOfArchives, remainsOfFiles, remainsOfSubvolume } from './remains.js';
import type { Incomplete, Restoring } from './restoring.js';

const hasRange = ({ start, end }: Gap): boolean => start < end;

function findDonors(restoring: Restoring, bench: Workbench, { series }: Located): Promise<Donors> {
  const { catalog, origins, otherPlaces, sources, connections, warn } = restoring;
  const here = { ...DEFAULT_TARGET, location: { kind: 'btrfs', path: bench.directory, ssh: undefined } as const };
  const places = [...(bench.isScratch ? [] : [here]), ...otherPlaces];
  return Donors.find({ catalog, series, origin: origins(series), places, named: sources, connections, warn });
}

/** Fills the gaps whose ranges are known. */
async function patch(
  restoring: Restoring,
  bench: Workbench,
  wanted: Located,
  remains: Remains,
  donors: Donors,
): Promise<Remains> {
  const { catalog, config, context, connections } = restoring;
  const { entry, series } = wanted;
  const { target } = catalog;
  const lineage = await withDirectory(remains.path, subvolumeInfo);
  const inStore = target instanceof BtrfsTarget ? nearestTo(entry, series).map((each) => donorIn(target, each)) : [];
  const copy: Donor = {
    host: connections.local,
    name: entry.name,
    lineage,
    near: bench.path,
    reach: () => remains.path,
  };
  const [backup, ...siblings] = inStore;
  const twins = donors.twinsOf(entry.lineage);
  const hunt = {
    gaps: remains.gaps.filter(hasRange),
    patient: backup ?? copy,
    hasChecksums: backup !== undefined,
    // A host with snapferry has read all that can be read.
    twins: backup && !(await backup.host.info()).native ? [...twins, backup] : twins,
    others: [...donors.othersThan(twins), ...siblings],
    neighbours: [],
  };
  const finder = new PieceFinder(hunt, context);
  const open = await preparePatch(finder, lineage, 2, context.signal);
  const gapsLeft = (): Gap[] => [...remains.gaps.filter((gap) => !hasRange(gap)), ...finder.unfound];
  if (!open) return { ...remains, gaps: gapsLeft() };
  const { path, streamBytes } = await withCleanup((step) =>
    new Fetcher(catalog, config, bench, context).receive(copy, open, holdSubvolume(remains.path, step)),
  );
  context.log.info(`Found ${formatBytes(finder.foundBytes)} of the damaged files' data in other places`);
  return { ...remains, path, gaps: gapsLeft(), streamBytes: remains.streamBytes + streamBytes };
}

/** Where it is not even known what is lost, only the snapshot or another backup of it can help. */
async function fromTwin(
  restoring: Restoring,
  bench: Workbench,
  wanted: Located,
  donors: Donors,
): Promise<Remains | undefined> {
  const { context } = restoring;
  for (const twin of donors.twinsOf(wanted.entry.lineage)) {
    if (!(await twin.host.info()).native) continue;
    try {
      const remains = await withCleanup((step) =>
        remainsOfFiles(restoring, bench, twin.host, twin.reach(step), wanted),
      );
      if (!remains.gaps.every(hasRange)) continue;
      context.log.info(`Took ${wanted.entry.name} from its other copy, ${twin.host.urlPrefix}${twin.name}`);
      return remains;
    } catch (thrown) {
      throwIfAborted(context.signal);
      context.log.warning(`cannot take ${twin.name} in its place: ${asError(thrown).message}`);
    }
  }
  return undefined;
}

function describeGaps(gaps: readonly Gap[], { path: wantedPath, subpath }: Located): Incomplete[] {
  const root = subpath === '.' ? wantedPath : wantedPath.slice(0, -subpath.length) || '.';
  const byPath = new Map<string, Gap[]>();
  const isWanted = ({ path }: Gap): boolean => subpath === '.' || path === '' || isWithin(path, subpath);
  for (const gap of gaps.filter(isWanted).sort((one, other) => one.start - other.start)) append(byPath, gap.path, gap);
  return [...byPath].sort().map(([path, own]) => {
    const ranges: Incomplete['ranges'] = [];
    for (const { start, end } of own.filter(hasRange)) {
      const last = ranges.at(-1);
      if (last && start <= last.end) last.end = Math.max(last.end, end);
      else ranges.push({ start, end });
    }
    const bytes = ranges.reduce((sum, { start, end }) => sum + end - start, 0);
    const unknown =
      path === ''
        ? 'part of the backup is lost, so any file may be missing or out of date'
        : 'it is missing, or lacks an unknown part';
    const problem = own.every(hasRange) ? `${formatBytes(bytes)} of it cannot be read` : unknown;
    return { path: escapeRawBytes(join(root, path).replace(/\/$/, '')), problem, ranges };
  });
}

/** Gets all of a backup that can be read there or found elsewhere, and adds the rest to the restore's result. */
export async function salvage(
  restoring: Restoring,
  bench: Workbench,
  wanted: Located,
  cleanup: Cleanup,
): Promise<Fetched & { isSalvaged: true }> {
  const { target } = restoring.catalog;
  const donors = await findDonors(restoring, bench, wanted);
  let remains: Remains;
  if (target instanceof ArchiveTarget) {
    remains =
      (await fromTwin(restoring, bench, wanted, donors)) ?? (await remainsOfArchives(restoring, bench, target, wanted));
  } else {
    remains = await remainsOfSubvolume(restoring, bench, target as BtrfsTarget, wanted);
    if (!remains.gaps.every(hasRange)) remains = (await fromTwin(restoring, bench, wanted, donors)) ?? remains;
  }
  if (remains.gaps.some(hasRange)) remains = await patch(restoring, bench, wanted, remains, donors);
  for (const each of describeGaps(remains.gaps, wanted)) restoring.result.incomplete.push(each);
  return { ...remains, fd: holdSubvolume(remains.path, cleanup), parent: undefined, isSalvaged: true };
}
