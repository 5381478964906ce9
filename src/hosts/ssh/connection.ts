import { closeSync } from 'node:fs';
import { join } from 'node:path';
import { isatty } from 'node:tty';
import type { Context } from '../../base/context.js';
import { SnapferryError } from '../../base/errors.js';
import { runtimeDirectory, uniqueSuffix } from '../../base/files.js';
import {
  type ProgramOptions,
  type ProgramResult,
  programFailure,
  type RunningProgram,
  startProgram,
} from '../../base/process.js';
import { printableLines } from '../../base/text.js';
import { makePipe } from '../../native/system.js';
import type { SshSettings } from '../../plan/job.js';
import { authority, type SshHost } from '../../plan/location.js';
import { preferFastCipher } from './ciphers.js';

const SSH_ITSELF_FAILED = 255;
const EXIT_GRACE_MS = 10_000;

/** A command running on the far side, with real pipes that the addon can use. */
export class Channel {
  private inputOpen = true;
  private closed: Promise<ProgramResult> | undefined;

  constructor(
    private readonly program: RunningProgram,
    readonly input: number,
    readonly output: number,
  ) {}

  get isAlive(): boolean {
    const { exitCode, signalCode } = this.program.child;
    return !this.closed && exitCode === null && signalCode === null;
  }

  endInput(): void {
    if (this.inputOpen) closeSync(this.input);
    this.inputOpen = false;
  }

  /** Hangs up, and waits up to `graceMs` for the command to end by itself. No task may still use the pipes. */
  close(graceMs = EXIT_GRACE_MS): Promise<ProgramResult> {
    this.closed ??= (async () => {
      this.endInput();
      closeSync(this.output);
      const timer = setTimeout(() => this.program.stop('SIGKILL'), graceMs);
      return this.program.result.finally(() => clearTimeout(timer));
    })();
    return this.closed;
  }
}

/** One shared OpenSSH connection to a host. It is made by the first command, and again after a loss. */
export class SshConnection {
  readonly urlPrefix: string;
  /** How many commands are under way. Each takes one of the sessions that sshd allows. */
  running = 0;
  private cipher: string[] | undefined;
  private socket = join(runtimeDirectory(), uniqueSuffix());

  constructor(
    private readonly address: SshHost,
    readonly settings: SshSettings,
    readonly context: Context,
  ) {
    this.urlPrefix = `ssh://${authority(address)}`;
  }

  private arguments(first: string[]): string[] {
    const { user, host, port } = this.address;
    const { options, key, passwordAuth } = this.settings;
    // ssh takes the first value that it is given, so the user's options come before ours.
    const all = [
      ...first,
      ...options,
      'ControlMaster=auto',
      `ControlPath=${this.socket}`,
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

  /** `command` goes through the user's login shell, which can be csh or fish, so it must hold no names. */
  start(command: string, options: ProgramOptions = {}, sharedOnly = false): RunningProgram {
    const { authSocket } = this.settings;
    this.cipher ??= preferFastCipher(this.arguments([]));
    // When sshd refuses a session, ssh logs in again, unless it has no way to connect.
    const first = [...this.cipher, ...(sharedOnly ? ['ProxyCommand=false'] : [])];
    const program = startProgram('ssh', [...this.arguments(first), command], {
      ...options,
      env: authSocket ? { SSH_AUTH_SOCK: authSocket } : {},
    });
    this.running++;
    void program.result.catch(() => {}).then(() => this.running--);
    return program;
  }

  /** With `sharedOnly` it fails where it would take a connection of its own. */
  open(command: string, sharedOnly = false): Channel {
    const up = makePipe('write');
    const down = makePipe('read');
    const program = this.start(command, { stdin: up.read, stdout: down.write }, sharedOnly);
    closeSync(up.read);
    closeSync(down.write);
    return new Channel(program, up.write, down.read);
  }

  /** The error for a command that ended badly, with the far side's own words. */
  failure(what: string, result: ProgramResult): SnapferryError {
    const said = result.stderr && `: ${printableLines(result.stderr)}`;
    if (result.status !== SSH_ITSELF_FAILED && result.status <= 128)
      return programFailure(`${what} on ${this.urlPrefix}`, result);
    if (/Host key verification failed/.test(result.stderr)) {
      return new SnapferryError('FORBIDDEN', `the host key of ${this.urlPrefix} is unknown or has changed${said}`, {
        hint: 'Connect once with ssh as this user, and check the fingerprint.',
      });
    }
    if (/Permission denied \(|Too many authentication failures|Bad configuration option/.test(result.stderr)) {
      return new SnapferryError('FORBIDDEN', `ssh cannot log in to ${this.urlPrefix}${said}`, {
        hint: 'Check --ssh-key and --ssh-opt.',
      });
    }
    return new SnapferryError('LINK_LOST', `the connection to ${this.urlPrefix} failed or was lost${said}`);
  }

  /** Ends the connection and all its commands. A later command makes a new one, which is the cure for a stall. */
  async close(): Promise<void> {
    const args = ['-O', 'exit', '-o', `ControlPath=${this.socket}`, '--', this.address.host];
    this.socket = join(runtimeDirectory(), uniqueSuffix());
    await startProgram('ssh', args, { signal: AbortSignal.timeout(EXIT_GRACE_MS) }).result;
  }
}
