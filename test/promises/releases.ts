import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect } from 'vitest';
import { ROOT } from '../support/shell.js';

/** A folder for each release with what it stored and said, and lists of all names that any release has had. */
export const RECORDED = `${ROOT}/test/fixtures/releases`;

const byVersion = (one: string, other: string): number => one.localeCompare(other, 'en', { numeric: true });

/** Oldest first. */
export const RELEASES = readdirSync(RECORDED)
  .filter((name) => /^\d/.test(name))
  .sort(byVersion);

const listPath = (list: string): string => `${RECORDED}/${list}.txt`;

export const released = (list: string): string[] => readFileSync(listPath(list), 'utf8').trimEnd().split('\n');

export function addToReleased(list: string, lines: string[]): void {
  const earlier = existsSync(listPath(list)) ? released(list) : [];
  writeFileSync(listPath(list), `${[...new Set([...earlier, ...lines])].sort().join('\n')}\n`);
}

export function expectNoneLost(promised: string[], today: string[], what = 'what was released'): void {
  const present = new Set(today);
  expect(promised.length).toBeGreaterThan(0);
  expect(
    promised.filter((line) => !present.has(line)),
    `missing from ${what}`,
  ).toEqual([]);
}

/** A line for each key within a JSON value, and one more for its type unless it is null. */
export function shapeOf(value: unknown, path = ''): string[] {
  if (value === null) return [path];
  const isList = Array.isArray(value);
  const entries = typeof value === 'object' ? Object.entries(value) : [];
  const inner = entries.flatMap(([key, each]) => shapeOf(each, isList ? `${path}[]` : `${path}.${key}`));
  return [...new Set([path, `${path} ${isList ? 'list' : typeof value}`, ...inner])];
}
