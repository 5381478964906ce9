import { basename, join, relative } from 'node:path';
import { asError, hasErrno, isInterruption, SnapferryError, throwIfAborted } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { quote } from '../../base/text.js';
import type { Connections } from '../../hosts/connections.js';
import { ARCHIVES_IDENTITY, type Host, PRIVATE_FOLDER } from '../../hosts/host.js';
import type { TargetConfig } from '../../plan/job.js';
import { locationText, locationWithin } from '../../plan/location.js';
import { makeTarget } from '../../targets/make-target.js';
import type { Catalog } from '../catalog.js';
import { openCatalog, readCatalog } from '../open-catalog.js';

export type FoundStore = {
  config: TargetConfig;
  /** From the location that was named. Empty for that itself. */
  path: string;
} & ({ catalog: Catalog; error?: undefined } | { catalog?: undefined; error: SnapferryError });

interface Folder {
  config: TargetConfig;
  path: string;
  /** How much further down to look. */
  levels: number;
}

const MOST_LEVELS = 3;
const MOST_DEEPER_FOLDERS = 2000;
/** Where snapper's and Timeshift's backups lie, one folder down. */
const FOLDER_OF_A_BACKUP = /^\d+(_\d+)?$|^\d{4}-\d\d-\d\d_|^\.snapshots$/;

/** As opposed to a folder of snapshots, or any other. */
export function holdsBackups({ claims, series, target }: Catalog): boolean {
  const hasClaims = claims.sound.size + claims.unreadable.size > 0;
  return (
    hasClaims || series.some(({ entries }) => target.isChained || entries.some(({ lineage }) => lineage.receivedUuid))
  );
}

class Finder {
  readonly found: FoundStore[] = [];
  readonly waiting: Folder[] = [];
  private readonly seen = new Set<string>();
  private top: string | undefined;

  constructor(private readonly connections: Connections) {}

  /** A backup's content is its client's to choose, so nothing in one is taken for a store. */
  private async mayEnter({ config: { location, ssh }, path }: Folder): Promise<boolean> {
    if (location.kind !== 'btrfs') return true;
    const { subvolume, path: real } = await (await this.connections.host(location.ssh, ssh)).probe(location.path);
    this.top ??= real;
    // A store goes by its own name, and not by that of a symlink beside it.
    if (this.seen.has(real) || (isWithin(real, this.top) && real !== join(this.top, path))) return false;
    this.seen.add(real);
    return path === '' || !(subvolume?.readOnly || subvolume?.receivedUuid);
  }

  /** A path leads to archives too, though they are written as raw://. */
  private async read({ config, path }: Folder, names: readonly string[]): Promise<FoundStore> {
    const { location } = config;
    const depth = names.some((name) => FOLDER_OF_A_BACKUP.test(name)) ? 2 : 1;
    const store: FoundStore = await (path === '' ? openCatalog : readCatalog)(config, this.connections, depth).then(
      (catalog) => ({ config, path, catalog }),
      (thrown) => ({ config, path, error: asError(thrown) }),
    );
    const { catalog, error } = store;
    const mayBeArchives = catalog
      ? catalog.isEmpty && catalog.files.has(ARCHIVES_IDENTITY)
      : error.code === 'NOT_BTRFS';
    if (location.kind !== 'btrfs' || !mayBeArchives || !names.includes(PRIVATE_FOLDER)) return store;
    const archives = await this.read(
      { config: { ...config, location: { ...location, kind: 'raw' } }, path, levels: 0 },
      names,
    );
    return catalog || archives.catalog?.files.has(ARCHIVES_IDENTITY) ? archives : store;
  }

  /** Returns what the folder itself holds. */
  async visit(folder: Folder): Promise<FoundStore | undefined> {
    const { config, path } = folder;
    const isTop = path === '';
    const listing = (await makeTarget(config, this.connections)).folders();
    const names = isTop ? await listing.catch((): string[] => []) : await listing;
    // A store on btrfs has a private folder, or at least a backup.
    if (!isTop && config.location.kind === 'btrfs' && names.length === 0) return undefined;
    if (!(await this.mayEnter(folder).catch((thrown) => isTop || Promise.reject(thrown)))) return undefined;
    const store = await this.read(folder, names);
    const { catalog, error } = store;
    if (error && error.code !== 'NOT_BTRFS') {
      if (isTop || isInterruption(error) || !names.includes(PRIVATE_FOLDER)) throw error;
      this.found.push(store);
      return store;
    }
    const isStore = catalog !== undefined && (holdsBackups(catalog) || (isTop && catalog.series.length > 0));
    if (isStore) this.found.push(store);
    const levels = Math.min(folder.levels, isStore ? 1 : MOST_LEVELS) - 1;
    const own = new Set(catalog?.series.flatMap(({ entries }) => entries.map(({ name }) => name.split('/')[0])));
    for (const name of levels < 0 ? [] : [...names].sort()) {
      if (name.startsWith('.') || own.has(name)) continue;
      const inner = { ...config, location: locationWithin(config.location, name), mount: undefined };
      this.waiting.push({ config: inner, path: join(path, name), levels });
    }
    return store;
  }
}

/**
 * The stores at a location and up to three folders down, by path. If there is none, it gives the location itself, or throws.
 * One that cannot be read has an `error`. `warn` hears of a search that gave up before it found any.
 */
export async function findStores(
  config: TargetConfig,
  connections: Connections,
  warn = (message: string): void => connections.context.log.warning(message),
): Promise<FoundStore[]> {
  const finder = new Finder(connections);
  const { found, waiting } = finder;
  // From the root, the way leads into everything that is mounted.
  const levels = 'path' in config.location && config.location.path === '/' ? 0 : MOST_LEVELS;
  const top = (await finder.visit({ config, path: '', levels })) as FoundStore;
  const most = waiting.length + MOST_DEEPER_FOLDERS;
  for (const [index, folder] of waiting.entries()) {
    throwIfAborted(connections.context.signal);
    if (index === most) {
      const message = `${quote(locationText(config.location))} has over ${MOST_DEEPER_FOLDERS} folders, so not all were searched for stores`;
      const hint = 'Name the folder that the stores are in.';
      if (found.length > 0) found.push({ ...folder, error: new SnapferryError('BAD_INPUT', message, { hint }) });
      else warn(`${message}. ${hint}`);
      break;
    }
    await finder.visit(folder).catch((thrown) => {
      const error = asError(thrown);
      if (isInterruption(error)) throw error;
      if (hasErrno(error, 'EACCES') && basename(folder.path) !== 'lost+found')
        connections.context.log.warning(`${error.message}, so it is not searched for stores`);
      // Others are passed over, such as a symlink that a confined client may not follow.
      const isOfCommand = error.code === 'COMMAND_FAILED' || config.location.kind === 'rclone';
      if (hasErrno(error, 'EIO', 'EUCLEAN', 'ESTALE') || isOfCommand) found.push({ ...folder, error });
    });
  }
  if (found.length === 0 && top.error) throw top.error;
  // A subvolume that holds a store is no stray backup of the one around it.
  for (const { catalog, path } of found) {
    const inner = found.flatMap((other) =>
      other.path !== path && isWithin(`/${other.path}`, `/${path}`)
        ? relative(`/${path}`, `/${other.path}`).split('/', 1)
        : [],
    );
    catalog?.forget(new Set(inner));
  }
  return found.length > 0 ? found.sort((one, other) => (one.path < other.path ? -1 : 1)) : [top];
}

/** Whether a folder has data of its own beside the stores in it, as a home directory with a folder of backups has. */
export async function hasOtherFolders(host: Host, directory: string, stores: readonly FoundStore[]): Promise<boolean> {
  const leading = new Set(stores.map(({ path }) => path.split('/')[0]));
  const top = stores.find(({ path }) => path === '')?.catalog;
  for (const { entries } of top?.series ?? []) for (const { name } of entries) leading.add(name.split('/')[0]);
  for (const name of await host.listFiles(directory, true)) {
    if (name.startsWith('.') || leading.has(name) || top?.named(name)?.lineage.readOnly) continue;
    // A client's first push begins with only a private folder.
    const inside = await host.listFiles(join(directory, name)).catch((): string[] => []);
    if (inside.length > 0 && !inside.includes(PRIVATE_FOLDER)) return true;
  }
  return false;
}
