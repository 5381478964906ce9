import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { makePair, scratch, subvolumesOn } from '../support/disk.js';
import { BIN, ROOT, start } from '../support/shell.js';

test('Node 10 is told that it is too old, and nothing is done', async () => {
  const { home, dest, sourceDisk } = makePair();
  const { status, stdout, stderr } = await start(`${ROOT}/.tools/node-10/bin/node`, [BIN, '--json', home, dest])
    .finished;
  expect([status, stderr]).toEqual([1, expect.stringMatching(/^error: Node 10\.\S+ is too old.* 18\.19/)]);
  expect(JSON.parse(stdout)).toMatchObject({ ok: false, exit_code: 1, error: { code: 'UNSUPPORTED' } });
  expect(subvolumesOn(sourceDisk.path)).toEqual(['home']);
});

test('the library says so too, on a Node that lacks what it needs', async () => {
  const { home, dest, sourceDisk } = makePair();
  const script = `delete AbortSignal.any;
    import('${ROOT}/dist/index.js').then(({ run }) => run({ source: '${home}', targets: ['${dest}'] }))`;
  expect((await start(process.execPath, ['-e', script]).finished).stderr).toMatch(/Node \S+ is too old.* 18\.19/);
  expect(subvolumesOn(sourceDisk.path)).toEqual(['home']);
});

test.each([
  ['16.20.2', 1],
  ['18.18.2', 1],
  ['18.19.0', 0],
  ['19.9.0', 1],
  ['20.2.0', 1],
  ['20.3.0', 0],
  ['22.0.0', 0],
])('a Node that calls itself %s exits with %i', async (version, expected) => {
  const preload = `${scratch()}/version.cjs`;
  writeFileSync(preload, `Object.defineProperty(process.versions, 'node', { value: '${version}' });`);
  expect((await start(process.execPath, ['--require', preload, BIN, '--version']).finished).status).toBe(expected);
});
