import { isatty } from 'node:tty';
import { Turnstile } from '../../base/async.js';
import type { Context } from '../../base/context.js';
import { type SnapferryError, throwIfAborted } from '../../base/errors.js';
import { type ProgramResult, type RunningProgram, startProgram } from '../../base/process.js';
import { DEFAULT_RETRIES, type SshSettings } from '../../plan/job.js';
import { authority, type SshHost } from '../../plan/location.js';
import { EXIT_GRACE_MS, type StartCommand } from './channel.js';
import { preferFastCipher } from './ciphers.js';
import type { Doorway } from './doorway.js';
import { commandFailure, SSH_ITSELF_FAILED, startFailure } from './failures.js';
import { Master } from './master.js';

// sshd's default MaxSessions is 10, and it frees a session a moment after we see its end.
const SESSIONS_PER_LOGIN = 9;
const REQUESTS_AT_ONCE = 4;

/**
 * The commands that run on a host with one set of settings. Requests wait their turn. Locks and streams cannot, since
 * they wait for one another, so when they fill one login they get a further one.
 */
export class SshConnection {
  readonly urlPrefix: string;
  /** Commands that only wait for more work. They are stopped when the link is in doubt. */
  readonly idle = new Set<RunningProgram>();
  private masters: Master[] = [];
  private readonly briefRequests = new Turnstile(REQUESTS_AT_ONCE);
  private readonly longRequests = new Turnstile(REQUESTS_AT_ONCE);
  private cipher: string[] | undefined;
  private hasAnswered = false;
  /** Asking again would get the same answer, and might get us banned. */
  private refusal: SnapferryError | undefined;

  constructor(
    private readonly address: SshHost,
    readonly settings: SshSettings,
    readonly context: Context,
    private readonly doorway: Doorway,
  ) {
    this.urlPrefix = `ssh://${authority(address)}`;
  }

  /** How many commands are under way. Each takes one of the sessions that sshd allows. */
  get running(): number {
    return this.masters.reduce((sum, { sessions }) => sum + sessions, 0);
  }

  private arguments({ socket }: Master, first: string[]): string[] {
    const { user, host, port } = this.address;
    const { options, key, passwordAuth } = this.settings;
    // ssh takes the first value that it is given, so the user's options come before ours.
    const all = [
      ...first,
      ...options,
      'ControlMaster=auto',
      `ControlPath=${socket}`,
      // If we are killed, it ends by itself.
      'ControlPersist=10',
      'ConnectTimeout=30',
      'ServerAliveInterval=30',
      'ServerAliveCountMax=10',
      'ClearAllForwardings=yes',
      'RemoteCommand=none',
      ...(isatty(0) || passwordAuth ? [] : ['BatchMode=yes']),
      ...(passwordAuth === false ? ['PasswordAuthentication=no'] : []),
    ];
    const flags = [...(user ? ['-l', user] : []), ...(port ? ['-p', String(port)] : []), ...(key ? ['-i', key] : [])];
    return ['-T', ...flags, ...all.flatMap((option) => ['-o', option]), '--', host];
  }

  private masterWithRoom(): Master {
    const master = this.masters.find(({ sessions }) => sessions < SESSIONS_PER_LOGIN) ?? new Master();
    if (!this.masters.includes(master)) this.masters.push(master);
    return master;
  }

  /**
   * Has `greet` start one command and wait for its first answer. It is called again if the link drops before that.
   * With `sharedOnly` it is not, and it fails where it would take a login of its own.
   */
  async begin<T>(greet: (start: StartCommand) => Promise<T>, sharedOnly = false): Promise<T> {
    const { authSocket, retries = DEFAULT_RETRIES } = this.settings;
    const master = this.masterWithRoom();
    let ended: Promise<unknown> = Promise.resolve();
    const start: StartCommand = (command, options) => {
      this.cipher ??= preferFastCipher(this.arguments(master, []));
      // When sshd refuses a session, ssh logs in again, unless it has no way to connect.
      const first = [...this.cipher, ...(sharedOnly ? ['ProxyCommand=false'] : [])];
      const env = authSocket ? { SSH_AUTH_SOCK: authSocket } : {};
      const program = startProgram('ssh', [...this.arguments(master, first), command], { ...options, env });
      ended = program.result.then((result) => result.status === SSH_ITSELF_FAILED && this.stopIdle(), String);
      return program;
    };
    const attempt = async (): Promise<T> => {
      if (this.refusal) throw this.refusal;
      // After a stop, only a host that we have worked on has anything to clean up.
      if (!this.hasAnswered) throwIfAborted(this.context.signal);
      const answer = await greet(start);
      this.hasAnswered = true;
      return answer;
    };
    master.sessions++;
    try {
      return await (sharedOnly ? attempt() : master.begin(() => this.doorway.enter(attempt, retries)));
    } finally {
      void ended.then(() => master.sessions--);
    }
  }

  /** For work that takes a session and waits for no other. One that has a `signal` may be long, and holds up no brief one. */
  request<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    return (signal ? this.longRequests : this.briefRequests).pass(() => {
      if (signal) throwIfAborted(signal);
      return work();
    });
  }

  /** The error for a command that ended before it answered. */
  startFailure(what: string, result: ProgramResult): SnapferryError {
    const failure = startFailure(this.urlPrefix, what, result);
    if (failure.code === 'FORBIDDEN' && !this.hasAnswered) this.refusal = failure;
    return failure;
  }

  /** The error for a command that ended badly, with the far side's own words. */
  failure(what: string, result: ProgramResult): SnapferryError {
    return commandFailure(this.urlPrefix, what, result);
  }

  private stopIdle(): void {
    for (const program of this.idle) program.stop('SIGKILL');
    this.idle.clear();
  }

  /** Ends the connection and all its commands. A later command makes a new one, which is the cure for a stall. */
  async close(): Promise<void> {
    const { masters } = this;
    this.masters = [];
    this.stopIdle();
    const exit = ({ socket }: Master): Promise<ProgramResult> =>
      startProgram('ssh', ['-O', 'exit', '-o', `ControlPath=${socket}`, '--', this.address.host], {
        signal: AbortSignal.timeout(EXIT_GRACE_MS),
      }).result;
    await Promise.all(masters.map(exit));
  }
}
