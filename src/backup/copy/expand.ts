import { join, resolve } from 'node:path';
import { SILENT } from '../../base/context.js';
import { asError, isInterruption, SnapferryError, usageError } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { quote } from '../../base/text.js';
import type { Connections } from '../../hosts/connections.js';
import { allTargetsOf, type Job, storeOf } from '../../plan/job.js';
import {
  type BtrfsLocation,
  type Location,
  locationText,
  locationWithin,
  type StoreLocation,
} from '../../plan/location.js';
import { defaultPrefix, SeriesNames, seriesKey } from '../../plan/names.js';
import { peekAtClaims } from '../../series/claims.js';
import { DEFAULT_FOLDER, resolveSeries } from '../../series/resolve.js';
import { type FoundStore, findStores, hasOtherFolders, holdsBackups } from '../../series/store/find-stores.js';

export interface Expansion {
  /** The job itself, or one for each store at its source. */
  jobs: Job[];
  /** Those that are left out, and why. */
  unreadable: { source: string; error: SnapferryError }[];
  /** Unset if the source is no store. */
  stores?: FoundStore[];
}

/** Whether a source may be a store, because it has no snapshots of its own for this job to send. */
async function lacksSnapshots(job: Job, { ssh, path }: BtrfsLocation, connections: Connections): Promise<boolean> {
  const host = await connections.host(ssh, job.ssh);
  if (job.snapshotFolder !== undefined) {
    if (resolve(path, job.snapshotFolder) !== path || (job.targets.length === 0 && !job.storeRetention)) return false;
    const claimed = (await peekAtClaims(host, path)).map(({ prefix }) => prefix);
    const wanted = job.prefix ?? defaultPrefix(path);
    if (claimed.includes(wanted) || job.prefix !== undefined || claimed.length === 0) return claimed.includes(wanted);
    return !(await host.listFiles(path)).some((name) => name.startsWith(wanted));
  }
  // The usual case takes one listing.
  const names = new SeriesNames(job.prefix ?? defaultPrefix(path), job.timestampFormat);
  if ((await host.listFiles(join(path, DEFAULT_FOLDER)).catch(() => [])).some((name) => names.parse(name)))
    return false;
  for (const { layout, folder } of await resolveSeries(job, connections, SILENT).catch(() => [])) {
    // The backups of snapper's snapshots look like those, but for their claim.
    if (!layout.own) return (await peekAtClaims(host, path)).length > 0;
    if ((await host.listFiles(folder)).some((name) => layout.own?.parse(name))) return false;
  }
  return true;
}

/** The same place, however it is written. */
const placeOf = (location: Location): string =>
  locationText(location.kind === 'raw' ? { ...location, kind: 'btrfs' } : location);

/** A subvolume with data of its own may be meant as a source. The stores in it are then only looked at, unless the user says more. */
async function isPlainlyMeant(
  job: Job,
  { ssh, path }: BtrfsLocation,
  stores: FoundStore[],
  connections: Connections,
): Promise<boolean> {
  if (job.steps.snapshot || stores[0]?.path === '') return true;
  const host = await connections.host(ssh, job.ssh);
  if (!(await host.probe(path)).subvolume || !(await hasOtherFolders(host, path, stores))) return true;
  const doubt = `${quote(locationText(job.source))} has data of its own, so it is taken for a source`;
  const wayOut = 'To work on the backups in it, use --layout store.';
  if (job.storeRetention) throw usageError(`${doubt}, and it has no snapshots to prune`, wayOut);
  connections.context.log.warning(`${doubt}. ${wayOut}`);
  return false;
}

async function storesOf(
  job: Job,
  connections: Connections,
  isLikelySource: boolean,
): Promise<FoundStore[] | undefined> {
  const { source, layout } = job;
  const isCertain = layout === 'store' || source.kind !== 'btrfs';
  const find = async (): Promise<FoundStore[]> => {
    const isCopy = ({ path, config }: FoundStore): boolean =>
      path !== '' &&
      allTargetsOf(job).some(
        ({ location }) =>
          isWithin(placeOf(config.location), placeOf(location)) && !isWithin(placeOf(source), placeOf(location)),
      );
    // The first backup of a source comes here too, and many folders are no fault in a source.
    const warn = !isCertain && isLikelySource ? SILENT.warning : undefined;
    return (await findStores(storeOf(job), connections, warn)).filter((store) => !isCopy(store));
  };
  if (!isCertain && (layout !== 'auto' || !job.mayBeStore)) return undefined;
  // A source that cannot be looked at is reported when it is opened.
  const found = isCertain
    ? await find()
    : await lacksSnapshots(job, source, connections)
        .then((lacks) => (lacks ? find() : []))
        .catch((thrown) => (job.storeRetention || isInterruption(asError(thrown)) ? Promise.reject(thrown) : []));
  const isStore = ({ catalog, config }: FoundStore): boolean =>
    catalog !== undefined && holdsBackups(catalog) && catalog.target.label === locationText(config.location);
  if (!found.some(isStore)) return isCertain ? found : undefined;
  const stores = found.filter((store) => store.error || isStore(store));
  return isCertain || (await isPlainlyMeant(job, source, stores, connections)) ? stores : undefined;
}

function jobFor(job: Job, { config, path }: FoundStore): Job {
  const targets = job.targets.map((target) =>
    path === '' || target.location.kind === 'shell'
      ? target
      : {
          ...target,
          location: locationWithin(target.location, path),
          within: target.location,
        },
  );
  return {
    ...job,
    source: config.location as StoreLocation,
    layout: 'store',
    targets,
    steps: { ...job.steps, snapshot: false },
  };
}

/** Finds out whether a job's source is a store or a folder of stores. Each store then goes to its own folder in each target. */
export async function expandJob(
  job: Job,
  connections: Connections,
  isLikelySource = job.steps.snapshot,
): Promise<Expansion> {
  const all = await storesOf(job, connections, isLikelySource);
  if (!all) return { jobs: [job], unreadable: [] };
  const hasPrefix = ({ catalog }: FoundStore): boolean =>
    !catalog ||
    job.prefix === undefined ||
    catalog.series.some(({ prefix }) => prefix === job.prefix) ||
    catalog.claims.sound.has(seriesKey(job.prefix));
  const stores = all.filter(hasPrefix);
  if (
    !stores.some(
      ({ catalog }) =>
        !catalog ||
        catalog.series.length > 0 ||
        holdsBackups(catalog) ||
        catalog.others.some(({ lineage }) => lineage.receivedUuid),
    )
  ) {
    const what = job.prefix === undefined ? 'backups' : `series ${quote(job.prefix)}`;
    throw new SnapferryError('NOT_FOUND', `${quote(locationText(job.source))} has no ${what}`);
  }
  return {
    jobs: stores.flatMap((store) => (store.error ? [] : jobFor(job, store))),
    unreadable: stores.flatMap(({ config, error }) => (error ? { source: locationText(config.location), error } : [])),
    stores,
  };
}
