import { asError, SnapferryError, throwIfAborted } from '../../base/errors.js';
import { uniqueSuffix } from '../../base/files.js';
import { readUntil, writeAll } from '../../native/system.js';
import type { Channel, SshConnection } from './connection.js';

const BANNER_LIMIT = 64 * 1024;
const SILENCE_LIMIT_MS = 15 * 60_000;

/** Drops a file from the page cache. `word` is quoted already. */
export const uncacheCommand = (word: string): string => `dd if=${word} iflag=nocache count=0 >/dev/null 2>&1 || :`;

/**
 * Runs POSIX shell scripts on the far side. A script travels on stdin, so no name in it meets the login shell,
 * and its output follows a marker, so whatever a login prints is dropped.
 */
export class RemoteShell {
  /** In a script, this command ends one section of the output. */
  readonly nextSection: string;
  private readonly marker = `snapferry-${uniqueSuffix()}`;

  private constructor(
    readonly connection: SshConnection,
    private readonly command: string,
    private readonly prelude: string,
  ) {
    this.nextSection = `printf '\\n%s\\n' ${this.marker}`;
  }

  /** Where sudo allows only btrfs, as older tools ask, the rest runs as the user, who must then own the folders. */
  static async connect(connection: SshConnection): Promise<RemoteShell> {
    const plain = new RemoteShell(connection, 'sh', '');
    if (!connection.settings.sudo) return plain;
    const [answer] = await plain.run(
      'sudo',
      'if sudo -n sh -c : 2>/dev/null; then echo all; else sudo -n btrfs --version; fi',
    );
    if (answer === 'all\n') return new RemoteShell(connection, 'sudo -n sh', '');
    return new RemoteShell(connection, 'sh', 'btrfs() { sudo -n btrfs "$@"; }');
  }

  /** The shell reads the whole group before it runs any of it, and so never takes what follows for commands. */
  private wrap(script: string): string {
    const environment = 'LC_ALL=C; PATH=$PATH:/usr/local/sbin:/usr/sbin:/sbin; export LC_ALL PATH';
    return `{ set -e; ${environment}\n${this.prelude}\n${this.nextSection}\n${script}\nexit; }\n`;
  }

  /** Returns the sections of the script's output. It stops at its first failing command. */
  async run(what: string, script: string, signal?: AbortSignal): Promise<string[]> {
    const result = await this.connection.start(this.command, { stdin: this.wrap(script), signal }).result;
    if (signal) throwIfAborted(signal);
    const [, ...sections] = result.stdout.toString().split(`\n${this.marker}\n`);
    if (result.status !== 0) throw this.connection.failure(what, result);
    if (sections.length === 0) throw this.noShell();
    return sections;
  }

  /** Starts a script whose stdin and stdout are the channel's. */
  async open(what: string, script: string, signal?: AbortSignal): Promise<Channel> {
    const channel = this.connection.open(this.command);
    const options = { signal, timeoutMs: SILENCE_LIMIT_MS };
    try {
      await writeAll(channel.input, this.wrap(script), options);
      if ((await readUntil(channel.output, `\n${this.marker}\n`, BANNER_LIMIT, options)).endsWith(`${this.marker}\n`))
        return channel;
      throw this.noShell();
    } catch (thrown) {
      const result = await channel.close(1000);
      throw asError(thrown).code === 'CANCELLED' || result.status === 0
        ? thrown
        : this.connection.failure(what, result);
    }
  }

  private noShell(): SnapferryError {
    return new SnapferryError('FORBIDDEN', `${this.connection.urlPrefix} does not run shell commands for this key`);
  }
}
