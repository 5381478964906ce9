import { throwIfAborted } from '../../base/errors.js';
import { MAX_OUTPUT_BYTES, type ProgramResult, type RunningProgram, STDERR_KEPT } from '../../base/process.js';
import type { StartCommand } from './channel.js';

// Enough for the line that ends a script's output.
const TAIL_BYTES = 100;

export interface ScriptResult extends ProgramResult {
  /** False if the session ended before the script did, or has no shell. The status and stderr are then ssh's. */
  isComplete: boolean;
}

/** A shell on the far side that runs one script after another, since each new one costs a round trip and the user's rc files. */
export class ShellSession {
  readonly program: RunningProgram;
  private onOutput: ((chunk: Buffer) => void) | undefined;

  constructor(
    start: StartCommand,
    command: string,
    private readonly marker: string,
  ) {
    this.program = start(command, { keepsInputOpen: true, onOutput: (chunk) => this.onOutput?.(chunk) });
  }

  /** A script's errors come back on stdout too, so nothing that the login or ssh prints can pass for them. */
  private frame(script: string): string {
    const { marker } = this;
    return `step() (\n${script}\n)
      printf '\\n%s\\n' ${marker}-begin; { errors=$(: | step 2>&1 >&3 3>&-); status=$?; } 3>&1
      printf '\\n%s\\n%s\\n%s\\n' ${marker}-errors "$errors" "${marker}-end $status"\n`;
  }

  /** With `isLast`, the shell's input ends after the script. */
  async run(script: string, isLast: boolean, signal?: AbortSignal): Promise<ScriptResult> {
    const { program, marker } = this;
    const chunks: Buffer[] = [];
    const finished = new Promise<number>((resolve) => {
      const end = new RegExp(`\\n${marker}-end (\\d+)\\n`);
      let [tail, bytes] = ['', 0];
      this.onOutput = (chunk) => {
        bytes += chunk.length;
        if (bytes > MAX_OUTPUT_BYTES) return program.stop();
        chunks.push(chunk);
        tail = (tail + chunk.subarray(-TAIL_BYTES).toString('latin1')).slice(-TAIL_BYTES);
        const status = end.exec(tail)?.[1];
        if (status) resolve(Number(status));
      };
    });
    const stop = (): void => program.stop('SIGKILL');
    signal?.addEventListener('abort', stop);
    if (signal?.aborted) stop();
    program.forgetStderr();
    program.child.stdin?.write(this.frame(script));
    if (isLast) program.child.stdin?.end();
    const outcome = await Promise.race([finished, program.result]).finally(() => {
      signal?.removeEventListener('abort', stop);
      this.onOutput = undefined;
    });
    if (signal) throwIfAborted(signal);

    const output = Buffer.concat(chunks);
    const [begin, errors] = [`\n${marker}-begin\n`, `\n${marker}-errors\n`];
    const [begunAt, errorsAt] = [output.indexOf(begin), output.lastIndexOf(errors)];
    const endAt = output.lastIndexOf(`\n${marker}-end `);
    // What a logout prints can hide the end until the shell is gone.
    const status = typeof outcome === 'number' ? outcome : /-end (\d+)\n/.exec(`${output.subarray(endAt)}`)?.[1];
    if (status === undefined) return { ...(await program.result), isComplete: false };
    const stderr = `${output.subarray(errorsAt + errors.length, endAt)}`.slice(-STDERR_KEPT).trim();
    return {
      status: Number(status),
      stdout: output.subarray(begunAt + begin.length, errorsAt),
      stderr,
      isComplete: true,
    };
  }
}
