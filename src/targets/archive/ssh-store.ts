import { join } from 'node:path';
import { SnapferryError } from '../../base/errors.js';
import { shellQuote as q } from '../../base/text.js';
import type { Lock } from '../../hosts/host.js';
import type { Channel } from '../../hosts/ssh/channel.js';
import {
  parseSizes,
  parseSpace,
  readPastDamageCommand,
  SPACE_COMMAND,
  sizesCommand,
  uncacheCommand,
} from '../../hosts/ssh/portable.js';
import { RemoteFiles } from '../../hosts/ssh/remote-files.js';
import { RemoteLocks } from '../../hosts/ssh/remote-locks.js';
import type { RemoteShell } from '../../hosts/ssh/remote-shell.js';
import { readUntil } from '../../native/system.js';
import type { TargetConfig } from '../../plan/job.js';
import { plainSpace, type SpaceInfo } from '../../plan/space.js';
import { requirePresent, siteOf } from '../presence.js';
import type { TargetSite } from '../target.js';
import { type FileLink, LOCK_FILE, type Store } from './store.js';

const FLUSH_LIMIT_MS = 15 * 60_000;

/** A folder on a host that needs only a POSIX shell and its tools. */
export class SshStore implements Store {
  private readonly files: RemoteFiles;
  private readonly locks: RemoteLocks;

  constructor(
    private readonly shell: RemoteShell,
    private readonly directory: string,
    private readonly config: TargetConfig,
  ) {
    this.files = new RemoteFiles(shell);
    this.locks = new RemoteLocks((path) => this.files.takeLock(path), shell.connection.context.signal);
  }

  private readonly pathOf = (name: string): string => join(this.directory, name);

  async site(): Promise<TargetSite> {
    const { place, knowsMounts } = await this.files.locate(this.directory);
    if (this.config.requireMount && !knowsMounts) {
      const message = `${this.shell.connection.urlPrefix} cannot tell what is mounted, which require_mount needs`;
      throw new SnapferryError('UNSUPPORTED', message, {
        hint: 'Give that account a df that works, or take require_mount out.',
      });
    }
    requirePresent(place, this.config);
    return siteOf(place, this.files);
  }

  prepare = (): Promise<void> => this.files.prepareFolder(this.directory);
  tryLock = (): Promise<Lock | undefined> => this.locks.tryLock(this.pathOf(LOCK_FILE));
  folders = (): Promise<string[]> => this.files.listFiles(this.directory, true);
  read = (names: string[]): Promise<(string | undefined)[]> => this.files.readFiles(names.map(this.pathOf));
  write = (name: string, text: string): Promise<void> => this.files.writeFile(this.pathOf(name), text);
  remove = (names: string[], unflushed?: boolean): Promise<void> =>
    this.locks.renew().then(() => this.files.removeFiles(names.map(this.pathOf), unflushed));

  filesystemType = async (): Promise<string | undefined> => (await this.files.locate(this.directory)).type;

  async list(folder: string, start = ''): Promise<Map<string, number>> {
    const script = `[ -d ${q(this.pathOf(folder))} ] || exit 0; cd ${q(this.pathOf(folder))}; ${sizesCommand(start)}`;
    return parseSizes((await this.shell.run(`listing ${this.directory}`, script))[0] ?? '');
  }

  async move(moves: [string, string][]): Promise<void> {
    const commands = moves.map(([from, to]) => `mv -f ${q(this.pathOf(from))} ${q(this.pathOf(to))}`);
    await this.shell.run('putting the archive in place', `${commands.join('\n')}\nflush ${q(this.directory)}`);
  }

  private async hangUp(channel: Channel, what: string): Promise<void> {
    const result = await channel.close();
    if (result.status !== 0) throw this.shell.connection.failure(what, result);
  }

  async upload(name: string, signal: AbortSignal): Promise<FileLink> {
    await this.locks.renew();
    const path = q(this.pathOf(name));
    const channel = await this.shell.open(
      `writing ${name}`,
      `umask 077; cat > ${path}; flush ${path}; echo stored`,
      signal,
    );
    const abort = (): Promise<void> => this.hangUp(channel, `writing ${name}`);
    const finish = async (): Promise<void> => {
      channel.endInput();
      await readUntil(channel.output, 'stored\n', 100, { signal, timeoutMs: FLUSH_LIMIT_MS }).finally(abort);
    };
    return { fd: channel.input, finish, abort };
  }

  async download(name: string, signal: AbortSignal, pastDamage = false): Promise<FileLink> {
    const path = q(this.pathOf(name));
    const read = pastDamage ? readPastDamageCommand(path) : `cat ${path}`;
    // What counts is what the disk holds.
    const channel = await this.shell.open(`reading ${name}`, `${uncacheCommand(path)}; ${read}`, signal);
    return {
      fd: channel.output,
      finish: () => this.hangUp(channel, `reading ${name}`),
      abort: async () => void (await channel.close(0)),
    };
  }

  async space(): Promise<SpaceInfo | undefined> {
    const script = `d=${q(this.directory)}; [ -d "$d" ] || d=\${d%/*}/; cd "$d"; ${SPACE_COMMAND}`;
    const space = parseSpace((await this.shell.run(`measuring ${this.directory}`, script))[0] ?? '');
    return space && plainSpace(space.totalBytes, space.availableBytes);
  }
}
