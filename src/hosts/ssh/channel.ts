import { closeSync } from 'node:fs';
import type { ProgramOptions, ProgramResult, RunningProgram } from '../../base/process.js';
import { makePipe } from '../../native/system.js';

export const EXIT_GRACE_MS = 10_000;

/** Starts a command on the far side. It goes through the user's login shell, which can be csh or fish, so it must hold no names. */
export type StartCommand = (command: string, options: ProgramOptions) => RunningProgram;

/** A command running on the far side, with real pipes that the addon can use. */
export class Channel {
  readonly input: number;
  readonly output: number;
  private readonly program: RunningProgram;
  private inputOpen = true;
  private closed: Promise<ProgramResult> | undefined;

  /** What stderr has up to `marker` is the login's, and is dropped. */
  constructor(start: StartCommand, command: string, marker?: string) {
    const up = makePipe('write');
    const down = makePipe('read');
    this.program = start(command, { stdin: up.read, stdout: down.write, stderrAfter: marker });
    closeSync(up.read);
    closeSync(down.write);
    this.input = up.write;
    this.output = down.read;
  }

  get isAlive(): boolean {
    return !this.closed && this.program.isAlive();
  }

  /** For a command that prints no marker, once it has answered. */
  forgetLoginNoise(): void {
    this.program.forgetStderr();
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
