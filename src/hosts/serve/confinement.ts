import { constants, lstatSync, mkdirSync, openSync, realpathSync } from 'node:fs';
import { basename, dirname, relative, resolve } from 'node:path';
import { Cleanup, mapLimited } from '../../base/async.js';
import { hasErrno, SnapferryError, unlessMissing } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { quote } from '../../base/text.js';
import { subvolumeInfo, UNFINISHED_PREFIX } from '../../native/subvolumes.js';
import { PRIVATE_FOLDER } from '../host.js';
import { closeLater, holdDirectory, isSubvolumeRoot } from '../local/descriptors.js';
import { inTurn } from '../local/scrubbing.js';

export const forbidden = (what: string): SnapferryError =>
  new SnapferryError('FORBIDDEN', `this client is not allowed to ${what}`);

/** Looks up as missing, whatever is created meanwhile. */
const NOWHERE = '/dev/null/missing';
const MOST_OPEN_FOLDERS = 64;

/** Turns a client's paths into ones that are safe to use, for the length of one request. */
export interface Gate {
  /** A directory that the request works in. With `create`, it is made if need be. */
  folder(path: string, create?: boolean): string;
  /** A file or subvolume that the request names. With `create`, its folder is made if need be. */
  entry(path: string, create?: boolean): string;
  /** Works on one entry after another, however many folders they lie in. */
  each<T>(paths: readonly string[], work: (entry: string) => Promise<T>): Promise<T[]>;
  contains(path: string): boolean;
  /** A message with the client's own paths in it again. */
  reveal(message: string): string;
}

const OPEN_GATE: Gate = {
  folder: (path) => path,
  entry: (path) => path,
  each: inTurn,
  contains: () => true,
  reveal: (message) => message,
};

/**
 * Keeps a client under one directory. A client decides what its backups contain, symlinks included, and can change
 * them from a second session. So a path is walked step by step, never into a backup, and is then used by descriptor.
 */
class RootGate implements Gate {
  private readonly walked = new Map<string, string>();
  private readonly cleanup = new Cleanup();
  private realRoot: string | undefined;

  constructor(
    private readonly root: string,
    request: Cleanup,
  ) {
    request.add(() => this.cleanup.run());
  }

  private stepsTo(path: string): string[] {
    const root = [resolve(this.root), realpathSync(this.root)].find((each) => isWithin(resolve(path), each));
    if (root === undefined || path.split('/').includes('..'))
      throw forbidden(`reach ${quote(path)}, which is outside ${quote(this.root)}`);
    return relative(root, path).split('/').filter(Boolean);
  }

  private enter(parent: string, name: string, path: string, create: boolean): string | undefined {
    const next = `${parent}/${name}`;
    const status = lstatSync(next, { throwIfNoEntry: false });
    if (status?.isSymbolicLink()) throw forbidden(`follow the symlink in ${quote(path)}`);
    // A directory in a private folder could take the name of a file that an earlier backup is read with.
    if (name.startsWith(UNFINISHED_PREFIX) || basename(dirname(resolve(path))) === PRIVATE_FOLDER)
      throw forbidden(`look into ${quote(path)}`);
    try {
      if (!status && create) mkdirSync(next, name === PRIVATE_FOLDER ? 0o700 : 0o755);
    } catch (thrown) {
      if (!hasErrno(thrown, 'EEXIST')) throw thrown;
    }
    const fd = unlessMissing(() =>
      closeLater(openSync(next, constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW), this.cleanup),
    );
    if (fd === undefined) return undefined;
    const subvolume = isSubvolumeRoot(fd) ? subvolumeInfo(fd) : undefined;
    if (subvolume?.readOnly || subvolume?.receivedUuid)
      throw forbidden(`look into the backup or snapshot in ${quote(path)}`);
    return `/proc/self/fd/${fd}`;
  }

  folder(path: string, create = false): string {
    const steps = this.stepsTo(path);
    const known = this.walked.get(resolve(path));
    if (known !== undefined) return known;
    const name = steps.at(-1);
    const parent = name === undefined ? undefined : this.folder(dirname(resolve(path)), create);
    if (parent === NOWHERE) return NOWHERE;
    const pinned =
      parent && name
        ? this.enter(parent, name, path, create)
        : `/proc/self/fd/${holdDirectory(this.root, this.cleanup)}`;
    if (pinned !== undefined) this.walked.set(resolve(path), pinned);
    return pinned ?? NOWHERE;
  }

  entry(path: string, create = false): string {
    if (this.stepsTo(path).length === 0) return this.folder(path);
    const pinned = `${this.folder(dirname(resolve(path)), create)}/${basename(resolve(path))}`;
    const status = unlessMissing(() => lstatSync(pinned));
    if (status && !status.isFile() && !status.isDirectory())
      throw forbidden(`use the symlink or special file ${quote(path)}`);
    return pinned;
  }

  each<T>(paths: readonly string[], work: (entry: string) => Promise<T>): Promise<T[]> {
    return mapLimited(paths, 1, async (path) => {
      if (this.walked.size > MOST_OPEN_FOLDERS) {
        this.walked.clear();
        await this.cleanup.run();
      }
      return work(this.entry(path));
    });
  }

  contains(path: string): boolean {
    this.realRoot ??= realpathSync(this.root);
    return isWithin(path, this.realRoot);
  }

  reveal(message: string): string {
    const paths = new Map([...this.walked].map(([path, pinned]) => [pinned, path]));
    return message.replace(/\/proc\/self\/fd\/\d+/g, (pinned) => paths.get(pinned) ?? pinned);
  }
}

export const gateFor = (root: string | undefined, request: Cleanup): Gate =>
  root === undefined ? OPEN_GATE : new RootGate(root, request);
