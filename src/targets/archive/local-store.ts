import { closeSync, fsync, mkdirSync, openSync, realpathSync, renameSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { syncDirectory } from '../../base/files.js';
import { type Lock, PRIVATE_FOLDER } from '../../hosts/host.js';
import type { LocalHost } from '../../hosts/local/local-host.js';
import { readMounts } from '../../hosts/local/probe.js';
import { mountOf } from '../../hosts/mount-table.js';
import { dropCache } from '../../native/system.js';
import type { TargetConfig } from '../../plan/job.js';
import type { SpaceInfo } from '../../plan/space.js';
import { requirePresent, siteOf } from '../presence.js';
import type { TargetSite } from '../target.js';
import { type FileLink, LOCK_FILE, type Store } from './store.js';

export class LocalStore implements Store {
  constructor(
    private readonly host: LocalHost,
    private readonly directory: string,
    private readonly config: TargetConfig,
  ) {}

  private readonly pathOf = (name: string): string => join(this.directory, name);

  async site(): Promise<TargetSite> {
    const place = await this.host.probe(this.directory);
    requirePresent(place, this.config);
    return siteOf(place, this.host);
  }

  /** On FAT and its like, modes are whatever the mount says, so they are not checked. */
  async prepare(): Promise<void> {
    mkdirSync(this.directory, { recursive: true });
    mkdirSync(this.pathOf(PRIVATE_FOLDER), { recursive: true, mode: 0o700 });
    await this.host.sweep(this.directory);
  }

  tryLock = (): Promise<Lock | undefined> => this.host.tryLock(this.pathOf(LOCK_FILE));
  folders = (): Promise<string[]> => this.host.listFiles(this.directory, true);
  read = (names: string[]): Promise<(string | undefined)[]> => this.host.readFiles(names.map(this.pathOf));
  write = (name: string, text: string): Promise<void> => this.host.writeFile(this.pathOf(name), text);
  remove = (names: string[], unflushed?: boolean): Promise<void> =>
    this.host.removeFiles(names.map(this.pathOf), unflushed);
  space = (): Promise<SpaceInfo> => this.host.space(this.directory, undefined);
  filesystemType = async (): Promise<string | undefined> => mountOf(realpathSync(this.directory), readMounts())?.type;

  async list(folder: string, start = ''): Promise<Map<string, number>> {
    const sizes = new Map<string, number>();
    for (const name of await this.host.listFiles(this.pathOf(folder))) {
      if (!name.startsWith(start)) continue;
      const status = statSync(join(this.directory, folder, name), { throwIfNoEntry: false });
      if (status?.isFile()) sizes.set(name, status.size);
    }
    return sizes;
  }

  async move(moves: [string, string][]): Promise<void> {
    for (const [from, to] of moves) renameSync(this.pathOf(from), this.pathOf(to));
    syncDirectory(this.directory);
  }

  async upload(name: string): Promise<FileLink> {
    const fd = openSync(this.pathOf(name), 'w', 0o600);
    return { fd, finish: () => promisify(fsync)(fd).finally(() => closeSync(fd)), abort: async () => closeSync(fd) };
  }

  async download(name: string): Promise<FileLink> {
    const fd = openSync(this.pathOf(name), 'r');
    // What counts is what the disk holds.
    dropCache(fd);
    const close = async (): Promise<void> => closeSync(fd);
    return { fd, finish: close, abort: close };
  }
}
