import { cachedUnlessLost } from '../../base/async.js';
import { asError, SnapferryError } from '../../base/errors.js';
import { uniqueSuffix } from '../../base/files.js';
import type { ProgramResult } from '../../base/process.js';
import { readUntil, writeAll } from '../../native/system.js';
import { Channel } from './channel.js';
import type { SshConnection } from './connection.js';
import { SHELL_FUNCTIONS } from './portable.js';
import { type ScriptResult, ShellSession } from './shell-session.js';
import { readSudoFacts, SUDO_QUESTIONS, type SudoFacts, sudoRefusal } from './sudo.js';

const BANNER_LIMIT = 64 * 1024;
const SILENCE_LIMIT_MS = 15 * 60_000;

const shells = new WeakMap<SshConnection, Promise<RemoteShell>>();
const sudoFacts = new WeakMap<SshConnection, Promise<SudoFacts>>();

/**
 * Runs POSIX shell scripts on the far side. A script travels on stdin, so no name in it meets the login shell,
 * and its output follows a marker, so whatever a login prints is dropped.
 */
export class RemoteShell {
  /** In a script, this command ends one section of the output. */
  readonly nextSection: string;
  private readonly marker = `snapferry-${uniqueSuffix()}`;
  private readonly idle: ShellSession[] = [];
  private isKnownShell = false;

  private constructor(
    readonly connection: SshConnection,
    private readonly command: string,
    private readonly prelude: string,
  ) {
    this.nextSection = `printf '\\n%s\\n' ${this.marker}`;
  }

  static askSudo(connection: SshConnection): Promise<SudoFacts> {
    return cachedUnlessLost(sudoFacts, connection, async () => {
      const plain = new RemoteShell(connection, 'sh', '');
      return readSudoFacts(await plain.run('sudo', SUDO_QUESTIONS.join(`\n${plain.nextSection}\n`)));
    });
  }

  /** The first script that it is given must be safe to repeat. */
  static connect(connection: SshConnection): Promise<RemoteShell> {
    return cachedUnlessLost(shells, connection, async () => {
      if (!connection.settings.sudo) return new RemoteShell(connection, 'sh', '');
      const { shell } = await RemoteShell.askSudo(connection);
      if ('refusal' in shell) throw sudoRefusal(connection.urlPrefix, shell.refusal);
      return new RemoteShell(connection, shell.command, shell.prelude);
    });
  }

  private withPrelude(script: string): string {
    const environment = 'LC_ALL=C; PATH=$PATH:/usr/local/sbin:/usr/sbin:/sbin; export LC_ALL PATH';
    return `set -e; ${environment}\n${SHELL_FUNCTIONS}\n${this.prelude}\n${script}`;
  }

  /** Starts a shell with `script`. Unless that is its last, it then waits for more. */
  private begin(
    what: string,
    script: string,
    isLast: boolean,
    signal?: AbortSignal,
  ): Promise<[ShellSession, ScriptResult]> {
    return this.connection.begin(async (start) => {
      const session = new ShellSession(start, this.command, this.marker);
      const result = await session.run(script, isLast, signal);
      if (!result.isComplete) throw this.notStarted(what, result);
      this.isKnownShell = true;
      return [session, result];
    });
  }

  private takeIdle(): ShellSession | undefined {
    for (let session = this.idle.pop(); session; session = this.idle.pop())
      if (this.connection.idle.delete(session.program) && session.program.isAlive()) return session;
    return undefined;
  }

  private async runInSession(what: string, script: string, signal?: AbortSignal): Promise<ProgramResult> {
    // A forced command that is no shell might wait for the end of its input.
    if (!this.isKnownShell) return (await this.begin(what, script, true, signal ?? this.connection.context.signal))[1];
    // An empty script goes first, so that a login which drops is known to have changed nothing.
    const session = this.takeIdle() ?? (await this.begin(what, ':', false, signal))[0];
    const result = await session.run(script, false, signal);
    if (!result.isComplete) return { ...result, status: result.status || 1 };
    this.idle.push(session);
    this.connection.idle.add(session.program);
    return result;
  }

  /** Returns the sections of the script's output. It stops at its first failing command. */
  async run(what: string, script: string, signal?: AbortSignal): Promise<string[]> {
    const result = await this.connection.request(
      () => this.runInSession(what, this.withPrelude(script), signal),
      signal,
    );
    if (result.status !== 0) throw this.connection.failure(what, result);
    return result.stdout.toString().split(`\n${this.marker}\n`);
  }

  /** Starts a script whose stdin and stdout are the channel's. It must be safe to repeat until it has been given input. */
  open(what: string, script: string, signal?: AbortSignal): Promise<Channel> {
    const { marker } = this;
    // The shell reads the whole group before it runs any of it, and so never takes what follows for commands.
    const group = `{ ${this.withPrelude(`echo ${marker} >&2; printf '\\n%s\\n' ${marker}-begin\n${script}`)}\nexit; }\n`;
    const begin = `\n${marker}-begin\n`;
    return this.connection.begin(async (start) => {
      const channel = new Channel(start, this.command, marker);
      const options = { signal, timeoutMs: SILENCE_LIMIT_MS };
      try {
        await writeAll(channel.input, group, options);
        if ((await readUntil(channel.output, begin, BANNER_LIMIT, options)).endsWith(begin)) return channel;
      } catch (thrown) {
        if (asError(thrown).code === 'CANCELLED') throw await channel.close(1000).then(() => thrown);
      }
      throw this.notStarted(what, await channel.close(1000));
    });
  }

  private notStarted(what: string, result: ProgramResult): SnapferryError {
    return result.status === 0
      ? new SnapferryError('FORBIDDEN', `${this.connection.urlPrefix} does not run shell commands for this key`)
      : this.connection.startFailure(what, result);
  }
}
