import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { rawBytes, rawName, unescapeName } from '../../src/base/raw-names.js';
import { printable, shellQuote } from '../../src/base/text.js';

const pieces = ['/', 'a', "'", '$(x)', '\n', 'é', '😀', [0xe9], [0xff], [0xed, 0xb2, 0x80], [0xf0, 0x9f]];
const names = fc
  .array(fc.constantFrom(...pieces))
  .map((each) => Buffer.concat(each.map((piece) => Buffer.from(piece))));

test('any bytes come back from a raw name, also through JSON and from how it is printed', () => {
  const comesBack = (bytes) => {
    const name = rawName(bytes);
    expect(rawBytes(JSON.parse(JSON.stringify(name)))).toEqual(bytes);
    expect(unescapeName(printable(name))).toBe(name);
  };
  fc.assert(fc.property(names, comesBack), { seed: 1, numRuns: 500 });
});

test('a shell gets exactly those bytes', () => {
  const all = fc.sample(names, { seed: 1, numRuns: 200 });
  const printed = execFileSync('sh', [
    '-c',
    `printf '%s\\0' ${all.map((bytes) => shellQuote(rawName(bytes))).join(' ')}`,
  ]);
  expect(printed).toEqual(Buffer.concat(all.flatMap((bytes) => [bytes, Buffer.of(0)])));
});

test('a part that is UTF-8 stays text beside one that is not', () => {
  expect(printable(rawName(Buffer.concat([Buffer.from('café/'), Buffer.of(0xe9)])))).toBe('café/\\xe9');
});
