import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ROOT } from '../support/shell.js';

test('no two exports of the addon share a name, since the later would silently replace the other', () => {
  const folder = `${ROOT}/native/addon`;
  const sources = readdirSync(folder).map((name) => readFileSync(`${folder}/${name}`, 'utf8'));
  const names = [...sources.join('').matchAll(/define\(exports,\s+"([^"]+)"/g)].map(([, name]) => name);
  expect(names).toContain('image.mirrorTree');
  expect(names.filter((name, index) => names.indexOf(name) !== index)).toEqual([]);
});
