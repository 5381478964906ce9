import { type ChildProcess, type StdioOptions, spawn } from 'node:child_process';
import { statSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { cancelledError, SnapferryError, systemError } from './errors.js';
import { printableLines } from './text.js';
import { networkErrnoIn } from './unreachable.js';

export interface ProgramOptions {
  env?: Record<string, string | undefined> | undefined;
  signal?: AbortSignal | undefined;
  /** A descriptor, or what to write to it. By default nothing. */
  stdin?: number | string | Buffer | undefined;
  /** In place of `stdin`: the caller writes to the child's as it goes. */
  keepsInputOpen?: boolean | undefined;
  /** If stderr has this text, only what follows it is kept. */
  stderrAfter?: string | undefined;
  /** A descriptor. By default the output is collected. */
  stdout?: number | undefined;
  /** Descriptors that it gets as 3, 4 and so on. */
  files?: readonly number[] | undefined;
  /** Gets output as it comes, in place of collecting it. */
  onOutput?: ((chunk: Buffer) => void) | undefined;
  /** In a session of its own, so that a terminal's Ctrl-C reaches only us and we stop it in good order. */
  detached?: boolean | undefined;
}

export interface ProgramResult {
  /** 128+N after signal N, as in a shell. */
  status: number;
  stdout: Buffer;
  /** The last few KiB. */
  stderr: string;
}

export interface RunningProgram {
  child: ChildProcess;
  /** Rejects only if the program could not be started. */
  result: Promise<ProgramResult>;
  stop(signal?: NodeJS.Signals): void;
  isAlive(): boolean;
  /** Drops what stderr has had so far. */
  forgetStderr(): void;
}

export const STDERR_KEPT = 8192;
export const MAX_OUTPUT_BYTES = 256 * 2 ** 20;
// A daemon that the program left behind can hold its pipes open for ever.
const PIPE_GRACE_MS = 1000;
const OWN_STOP_GRACE_MS = 2000;

export const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** The status that a shell gives a program which this signal ended. */
export const statusAfter = (name: NodeJS.Signals): number => 128 + constants.signals[name];

/** Ctrl-C and systemd signal our children too. If one's end were seen before our own signal, a stop would pass for a failure. */
async function awaitOwnStop(status: number, signal: AbortSignal): Promise<void> {
  if (STOP_SIGNALS.some((name) => status === statusAfter(name)))
    await sleep(OWN_STOP_GRACE_MS, undefined, { signal }).catch(() => {});
  // A program that catches the signal may end with any status.
  else await nextTurn();
}

export function startProgram(program: string, args: readonly string[], options: ProgramOptions = {}): RunningProgram {
  const { stdin, signal, detached, keepsInputOpen, stderrAfter } = options;
  const stdio: StdioOptions = [
    typeof stdin === 'number' ? stdin : stdin === undefined && !keepsInputOpen ? 'ignore' : 'pipe',
    options.stdout ?? 'pipe',
    'pipe',
    ...(options.files ?? []),
  ];
  const child = spawn(program, args, { stdio, detached, env: { ...process.env, ...options.env } });
  let stoppedByUs = false;
  const isAlive = (): boolean => child.exitCode === null && child.signalCode === null;
  const stop = (name: NodeJS.Signals = 'SIGTERM'): void => {
    if (child.pid === undefined || !isAlive()) return;
    stoppedByUs = true;
    process.kill(detached ? -child.pid : child.pid, name);
  };
  const onAbort = (): void => stop();
  signal?.addEventListener('abort', onAbort);
  if (signal?.aborted) stop();

  const chunks: Buffer[] = [];
  let collected = 0;
  let stderr = '';
  child.stdout?.on('data', (chunk: Buffer) => {
    if (options.onOutput) return options.onOutput(chunk);
    collected += chunk.length;
    if (collected > MAX_OUTPUT_BYTES) stop();
    else chunks.push(chunk);
  });
  child.stderr?.setEncoding('utf8').on('data', (text: string) => {
    const all = stderr + text;
    stderr = (stderrAfter ? (all.split(stderrAfter).at(-1) ?? '') : all).slice(-STDERR_KEPT);
  });
  // A program that stops reading says why by its status.
  child.stdin?.on('error', () => {});
  if (!keepsInputOpen) child.stdin?.end(stdin);

  const result = new Promise<ProgramResult>((resolve, reject) => {
    child.on('error', (cause: NodeJS.ErrnoException) => {
      const missing = new SnapferryError('MISSING_PROGRAM', `the program ${program} is needed, and is not installed`);
      reject(cause.code === 'ENOENT' ? missing : cause);
    });
    child.on('exit', () => setTimeout(() => child.stderr?.destroy(), PIPE_GRACE_MS).unref());
    child.on('close', async (code, name) => {
      signal?.removeEventListener('abort', onAbort);
      const status = code ?? (name ? statusAfter(name) : 128);
      if (status !== 0 && signal && !stoppedByUs) await awaitOwnStop(status, signal);
      resolve({ status, stdout: Buffer.concat(chunks), stderr: stderr.trim() });
    });
  });
  // The caller may look at it only later.
  result.catch(() => {});
  const forgetStderr = (): void => {
    stderr = '';
  };
  return { child, result, stop, isAlive, forgetStderr };
}

export function programFailure(what: string, { status, stderr }: ProgramResult): SnapferryError {
  const message = `${what} failed with status ${status}${stderr && `: ${printableLines(stderr)}`}`;
  if (/no space left on device/i.test(stderr)) return systemError('COMMAND_FAILED', message, 'ENOSPC');
  if (stderr.includes('Input/output error')) return systemError('COMMAND_FAILED', message, 'EIO');
  return systemError('COMMAND_FAILED', message, /quota exceeded/i.test(stderr) ? 'EDQUOT' : undefined);
}

/** For a program that may have failed because a server is out of reach. The errno then says so. */
export function networkedProgramFailure(what: string, result: ProgramResult): SnapferryError {
  const failure = programFailure(what, result);
  const errno = networkErrnoIn(result.stderr);
  return errno ? new SnapferryError('COMMAND_FAILED', failure.message, { errno }) : failure;
}

/** Runs a program to its end in the C locale, and returns its output. Any status but 0 is a failure. */
export async function runProgram(
  program: string,
  args: readonly string[],
  options: ProgramOptions = {},
): Promise<string> {
  const result = await startProgram(program, args, { ...options, env: { LC_ALL: 'C', ...options.env } }).result;
  if (result.status === 0) return result.stdout.toString();
  throw options.signal?.aborted ? cancelledError() : programFailure(program, result);
}

export function findProgram(name: string): string | undefined {
  const paths = (process.env.PATH ?? '')
    .split(':')
    .filter(Boolean)
    .map((directory) => join(directory, name));
  return paths.find((path) => statSync(path, { throwIfNoEntry: false })?.isFile());
}
