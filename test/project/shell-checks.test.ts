import { readdirSync, readFileSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ROOT } from '../support/shell.js';

/** Under `set -e`, a negated command fails nothing unless it is the last, or `||` or `&&` follows. */
const IDLE_NEGATION = /(?:^|[`;{]|\bthen|\bdo)[ \t]*! [^|&`;\n]*[;\n]/gm;

test('no test or script checks something with a negated command that cannot fail', () => {
  expect(`cd x; ${'!'} false; true`).toMatch(IDLE_NEGATION);
  const found = ['test', 'bench', 'scripts', 'packaging'].flatMap((folder) =>
    readdirSync(`${ROOT}/${folder}`, { recursive: true })
      .map((path) => `${ROOT}/${folder}/${path}`)
      .filter((path) => !path.includes('/fixtures/') && statSync(path).isFile())
      .flatMap((path) => [...readFileSync(path, 'utf8').matchAll(IDLE_NEGATION)].map(([text]) => `${path}: ${text}`)),
  );
  expect(found).toEqual([]);
});
