import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { command, ROOT } from '../support/shell.js';
import type { Machine } from './machine.js';

interface Step {
  /** A `sh` block, or the command that saves a block whose first line is `# /its/path`. */
  script: string;
  /** The `text` block right after it. A line of `...` there stands for any lines. */
  shown?: string;
}

/** What happens around the first step after the previous cue's that holds `at`. */
export interface Cue {
  at: string;
  before?(): unknown;
  after?(output: string): unknown;
  /** The page shows this step failing. */
  fails?: boolean;
}

interface Reading {
  cues: Cue[];
  /** The test's own values for those that each reader has to fill in. Cues may add to it. */
  values?: Record<string, string>;
  /** Gives the time at which snapferry's clock stands still. The page's times must then be exact. */
  clock?(): string;
}

function stepsOf(page: string): Step[] {
  const blocks = readFileSync(`${ROOT}/docs/${page}`, 'utf8').matchAll(
    /^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?/gms,
  );
  return [...blocks].flatMap(([, language, code, shown]) => {
    if (language === 'sh') return { script: code, shown };
    const path = /^# (\/\S+)\n/.exec(code)?.[1];
    return path ? { script: command`printf %s ${code} > ${path}` } : [];
  });
}

const VARYING: [RegExp, string][] = [
  [/\b[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}\b/g, 'UUID'],
  [/\b\d+(\.\d+)? ([KMGT]i)?B\b/g, 'SIZE'],
  [/\b(\d+ min )?\d+(\.\d)? s\b/g, 'DURATION'],
  [/\/dev\/(loop\d+|sdX|mmcblk0)/g, 'DEVICE'],
  [/\(\d+ bytes\)/g, '(SIZE)'],
  [/ +/g, ' '],
];

const TIMES: [RegExp, string][] = [
  [/\d{8}-\d{6}(_\d+)?|\d{4}-\d\d-\d\d \d\d:\d\d(:\d\d)?/g, 'TIME'],
  [/[\d.+]{24}(\|[\d.+]+){4}/g, 'TIMELINE'],
];

function expectShape(output: string, shown: string, masks: [RegExp, string][]): void {
  const shapeOf = (text: string): string =>
    masks.reduce((shape, [pattern, mask]) => shape.replace(pattern, mask), text.trimEnd());
  const [real, [head, tail]] = [shapeOf(output), shapeOf(shown).split(/^ ?\.\.\.$/m)];
  const hint = `the page should show:\n${output}\n`;
  if (tail === undefined) expect(real, hint).toBe(head);
  else expect([real.slice(0, head.length), real.slice(real.length - tail.length)], hint).toEqual([head, tail]);
}

/** Does all that a page tells its reader to do, in order, and compares the output that it shows with the real one. */
export async function follow(page: string, machine: Machine, { cues, values = {}, clock }: Reading): Promise<void> {
  const waiting = [...cues];
  for (const { script, shown } of stepsOf(page)) {
    const cue = waiting.length > 0 && script.includes(waiting[0].at) ? waiting.shift() : undefined;
    await cue?.before?.();
    const filledIn = Object.entries(values).reduce((text, [theirs, ours]) => text.replaceAll(theirs, ours), script);
    const { status, output } = await machine.run(clock ? stoppedAt(clock()) + filledIn : filledIn);
    expect(status !== 0, `${script}\n${output}`).toBe(cue?.fails ?? false);
    if (shown !== undefined) expectShape(output, shown, clock ? VARYING : [...TIMES, ...VARYING]);
    await cue?.after?.(output);
  }
  expect(
    waiting.map(({ at }) => at),
    `${page} lacks these steps`,
  ).toEqual([]);
}

/** The start of a script in which snapferry's clock stands still. */
export const stoppedAt = (time: string): string =>
  command`snapferry() { faketime --exclude-monotonic -m -f ${time} snapferry "$@"; }; `;
