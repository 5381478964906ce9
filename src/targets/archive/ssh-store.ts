import { join } from 'node:path';
import { shellQuote as q } from '../../base/text.js';
import type { Lock } from '../../hosts/host.js';
import type { Channel } from '../../hosts/ssh/channel.js';
import { uncacheCommand } from '../../hosts/ssh/portable.js';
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

/** A folder on a host that needs only a shell. */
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
    const { place } = await this.files.locate(this.directory);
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

  async list(folder: string, start = ''): Promise<Map<string, number>> {
    const script = `[ -d ${q(this.pathOf(folder))} ] || exit 0; cd ${q(this.pathOf(folder))}
      find . -maxdepth 1 -name ${q(`${start.replace(/[\\*?[]/g, '\\$&')}*`)} -type f -exec stat -c '%s %n/' {} +`;
    const [lines = ''] = await this.shell.run(`listing ${this.directory}`, script);
    return new Map([...lines.matchAll(/^(\d+) \.\/([^/]*)\/$/gm)].map(([, size, name = '']) => [name, Number(size)]));
  }

  async move(moves: [string, string][]): Promise<void> {
    const commands = moves.map(([from, to]) => `mv -f ${q(this.pathOf(from))} ${q(this.pathOf(to))}`);
    await this.shell.run('putting the archive in place', `${commands.join('\n')}\nsync ${q(this.directory)}`);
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
      `umask 077; cat > ${path}; sync ${path}; echo stored`,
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
    const read = pastDamage
      ? `size=$(stat -c %s ${path}); dd if=${path} bs=4096 conv=noerror,sync 2>/dev/null | head -c "$size"`
      : `cat ${path}`;
    // What counts is what the disk holds.
    const channel = await this.shell.open(`reading ${name}`, `${uncacheCommand(path)}; ${read}`, signal);
    return {
      fd: channel.output,
      finish: () => this.hangUp(channel, `reading ${name}`),
      abort: async () => void (await channel.close(0)),
    };
  }

  async space(): Promise<SpaceInfo> {
    const script = `d=${q(this.directory)}; [ -d "$d" ] || d=\${d%/*}/; stat -f -c '%S %b %a' "$d"`;
    const [answer = ''] = await this.shell.run(`measuring ${this.directory}`, script);
    const [blockSize = 0, blocks = 0, free = 0] = answer.trim().split(' ').map(Number);
    return plainSpace(blocks * blockSize, free * blockSize);
  }
}
