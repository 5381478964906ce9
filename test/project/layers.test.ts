import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { ROOT } from '../support/shell.js';

/** A part of src imports only from the rows below its own. */
const ORDER = [
  ['cli', 'index.ts'],
  ['config'],
  ['backup', 'recover', 'operate', 'image', 'disks', 'streams'],
  ['series'],
  ['targets'],
  ['hosts'],
  ['plan'],
  ['native'],
  ['base'],
];
/** The one exception: what backup reports. */
const READ_BY_OPERATE = ['backup/run-report.ts', 'backup/survey.ts'];
const NATIVE_ORDER =
  'fuzz test addon image analysis transfer salvage receiver verify correction btrfs stream base'.split(' ');
const TESTS_OF_THE_WHOLE = ['faults', 'fixtures', 'manual', 'packages', 'project', 'promises', 'support'];
const MOST_LOOSE_FILES = 16;

const sources = (folder, ending) =>
  readdirSync(`${ROOT}/${folder}`, { recursive: true })
    .filter((path) => ending.test(path))
    .map((path) => ({ path, text: readFileSync(`${ROOT}/${folder}/${path}`, 'utf8') }));

/** Imports of types and lazy imports count too. */
const importsOf = (folder) =>
  sources(folder, /\.ts$/).flatMap(({ path, text }) =>
    ts
      .preProcessFile(text)
      .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
      .map(({ fileName }) => [path, join(dirname(path), fileName.replace(/\.js$/, '.ts'))]),
  );

function circlesIn(edges: string[][]): string[] {
  const circles = [];
  const finished = new Set();
  const visit = (node, trail) => {
    if (trail.includes(node)) circles.push([...trail.slice(trail.indexOf(node)), node].join(' > '));
    if (trail.includes(node) || finished.has(node)) return;
    for (const [from, to] of edges) if (from === node) visit(to, [...trail, node]);
    finished.add(node);
  };
  for (const [from] of edges) visit(from, []);
  return [...new Set(circles)];
}

const partOf = (path: string): string => path.split('/')[0];
const rowOf = (path: string): number => ORDER.findIndex((row) => row.includes(partOf(path)));

test('imports point down the order of the parts', () => {
  expect(readdirSync(`${ROOT}/src`).sort()).toEqual(ORDER.flat().sort());
  const isAllowed = ([from, to]): boolean =>
    partOf(from) === partOf(to) ||
    rowOf(from) < rowOf(to) ||
    (partOf(from) === 'operate' && READ_BY_OPERATE.includes(to));
  expect(importsOf('src').filter((edge) => !isAllowed(edge))).toEqual([]);
});

test.each([
  ['ab bc ac', []],
  ['ab ba', ['a > b > a']],
  ['ab bc cd db', ['b > c > d > b']],
])('the edges %s have the circles %j', (edges, circles) => {
  expect(circlesIn(edges.split(' ').map((edge) => [...edge]))).toEqual(circles);
});

test.each(['src', 'test', 'bench'])('no files in %s import one another in a circle', (folder) => {
  expect(circlesIn(importsOf(folder))).toEqual([]);
});

const includes = () =>
  sources('native', /\.(cc|h)$/).flatMap(({ path, text }) =>
    [...text.matchAll(/^#include "(.*\/.*)"/gm)].map(([, included]) => [path, included]),
  );

test('includes point down the order of the C++ folders', () => {
  expect(readdirSync(`${ROOT}/native`).sort()).toEqual([...NATIVE_ORDER, 'units'].sort());
  const place = (path): number => NATIVE_ORDER.indexOf(partOf(path));
  expect(includes().filter(([from, to]) => place(from) > place(to))).toEqual([]);
});

test('no folders of the C++ include one another in a circle', () => {
  const edges = includes()
    .map((edge) => edge.map((path) => dirname(path)))
    .filter(([from, to]) => from !== to);
  expect(edges.length).toBeGreaterThan(0);
  expect(circlesIn(edges)).toEqual([]);
});

const matchesIn = (folder, ending, pattern) =>
  sources(folder, ending).flatMap(({ path, text }) => (text.match(pattern) ?? []).map((found) => `${path}: ${found}`));

test('the planner does no I/O and reads no clock', () => {
  expect(matchesIn('src/plan', /\.ts$/, /node:(?!path)\w+|\/native\/|Date\.now|new Date\(\)/g)).toEqual([]);
});

test('nothing asks for the class of a layout', () => {
  expect(matchesIn('src', /\.ts$/, /instanceof \w*Layout/g)).toEqual([]);
});

test('only native/addon knows about Node', () => {
  const aware = matchesIn('native', /\.(cc|h)$/, /napi\.h|"addon\//g);
  expect(aware.filter((found) => !found.startsWith('addon/'))).toEqual([]);
});

test('the folders of test mirror those of src', () => {
  const folders = readdirSync(`${ROOT}/test`).filter((name) => !name.endsWith('.ts'));
  expect(folders.filter((name) => ![...ORDER.flat(), ...TESTS_OF_THE_WHOLE].includes(name))).toEqual([]);
});

test('no folder of code but src/cli/commands is crowded', () => {
  const counts = new Map();
  for (const top of ['src', 'native', 'test', 'bench', 'scripts']) {
    for (const entry of readdirSync(`${ROOT}/${top}`, { recursive: true, withFileTypes: true })) {
      const folder = (entry.parentPath ?? entry.path).slice(ROOT.length + 1);
      if (entry.isFile()) counts.set(folder, (counts.get(folder) ?? 0) + 1);
    }
  }
  const isExempt = (folder): boolean => folder === 'src/cli/commands' || folder.startsWith('test/fixtures');
  expect([...counts].filter(([folder, count]) => count > MOST_LOOSE_FILES && !isExempt(folder))).toEqual([]);
});
