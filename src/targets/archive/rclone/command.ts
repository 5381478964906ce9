import { readFileSync } from 'node:fs';
import { SnapferryError, throwIfAborted } from '../../../base/errors.js';
import { type ProgramOptions, type ProgramResult, type RunningProgram, startProgram } from '../../../base/process.js';
import { rcloneFailure } from './failures.js';

export const DIRECTORY_NOT_FOUND = 3;

const STOP_GRACE_MS = 3000;
const POLL_MS = 500;
/** Go's timers alone read and write a few bytes. */
const IDLE_BYTES = 128;

/** The bytes that a process and its children have read and written, sockets included. */
function trafficOf(pid: number | string): number {
  try {
    const counts = readFileSync(`/proc/${pid}/io`, 'latin1').match(/(?<=^[rw]char: )\d+/gm) ?? [];
    return counts.reduce((sum, count) => sum + Number(count), 0) + childrensTraffic(pid);
  } catch {
    return Number.NaN;
  }
}

/** The `rclone` on the PATH may be a script that starts the real one. */
function childrensTraffic(pid: number | string): number {
  try {
    const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'latin1').match(/\d+/g) ?? [];
    return children.reduce((sum, child) => sum + (trafficOf(child) || 0), 0);
  } catch {
    return 0;
  }
}

/** One run of rclone. */
export class RcloneCommand {
  private readonly program: RunningProgram;

  constructor(
    flags: readonly string[],
    private readonly operands: readonly string[],
    private readonly options: ProgramOptions & { signal: AbortSignal },
  ) {
    const { signal } = options;
    this.program = startProgram('rclone', [...flags, '--quiet', '--', ...operands], options);
    const onAbort = (): void => void this.stop().catch(() => {});
    signal.addEventListener('abort', onAbort);
    void this.program.result.catch(() => {}).then(() => signal.removeEventListener('abort', onAbort));
  }

  /** It gets a moment to take back an upload in chunks, which a stalled server would draw out. */
  stop(afterMs = 0): Promise<ProgramResult> {
    const timers = [
      setTimeout(() => this.program.stop(), afterMs),
      setTimeout(() => this.program.stop('SIGKILL'), afterMs + STOP_GRACE_MS),
    ];
    return this.program.result.finally(() => timers.map(clearTimeout));
  }

  /** Waits for its end. It is given up once it has moved no data for `stallMs`. */
  async result(stallMs?: number): Promise<ProgramResult> {
    let [traffic, lastMovedAt, hasStalled] = [0, performance.now(), false];
    const look = (): void => {
      const now = trafficOf(this.program.child.pid ?? 0);
      // Where the kernel keeps no such count, rclone's own timeouts must do.
      if (!(Math.abs(now - traffic) < IDLE_BYTES)) lastMovedAt = performance.now();
      traffic = now;
      if (hasStalled || performance.now() - lastMovedAt < (stallMs ?? Infinity)) return;
      hasStalled = true;
      void this.stop();
    };
    const timer = setInterval(look, POLL_MS);
    const result = await this.program.result.finally(() => clearInterval(timer));
    if (result.status === 0) return result;
    throwIfAborted(this.options.signal);
    if (!hasStalled) return result;
    throw new SnapferryError('LINK_LOST', `rclone has moved no data for ${(stallMs ?? 0) / 1000} s`, {
      errno: 'ETIMEDOUT',
    });
  }

  failureFor = (result: ProgramResult): SnapferryError => rcloneFailure(result, this.operands);

  /** Undefined if what it was to read is not there. */
  async output(stallMs?: number): Promise<string | undefined> {
    const result = await this.result(stallMs);
    if (result.status === DIRECTORY_NOT_FOUND) return undefined;
    if (result.status !== 0) throw this.failureFor(result);
    return result.stdout.toString();
  }

  async success(stallMs?: number): Promise<void> {
    const result = await this.result(stallMs);
    if (result.status !== 0) throw this.failureFor(result);
  }
}
