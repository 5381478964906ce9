import { expect } from 'vitest';
import { onCleanup } from './disk.js';
import { BIN, start } from './shell.js';

/** The built command line. A last argument that is an object has `env`, `input`, `cwd`, or a command to run it `under`. */
export function startSnapferry(...args) {
  const last = args.at(-1);
  const options = typeof last === 'object' && !Array.isArray(last) ? args.pop() : {};
  const env = { LD_PRELOAD: process.env.SNAPFERRY_TEST_PRELOAD, ...options.env };
  const [program, ...words] = [...(options.under ?? []), process.execPath, BIN, ...args.flat(2).map(String)];
  const started = start(program, words, { ...options, env });
  onCleanup(() => {
    started.child.kill('SIGKILL');
    return started.finished;
  });
  return started;
}

export const snapferry = (...args) => startSnapferry(...args).finished;

/** With --json. The result also has the exit status and stderr. */
export async function json(...args) {
  const { status, stdout, stderr } = await snapferry('--json', ...args);
  const report = JSON.parse(stdout || `{"crashed": ${JSON.stringify(stderr)}}`);
  expect(report.exit_code, stderr).toBe(status);
  return { ...report, status, stderr };
}

/** With --json, and it must succeed. */
export async function succeed(...args) {
  const report = await json(...args);
  expect(report.status, report.stderr).toBe(0);
  return report;
}
