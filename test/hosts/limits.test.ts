import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LocalHost } from '../../src/hosts/local/local-host.js';
import {
  decodeMessage,
  encodeMessage,
  MessageSize,
  REPLY_LIMIT,
  REQUEST_LIMIT,
} from '../../src/hosts/serve/messages.js';
import { makePair, scratch, snapshot } from '../support/disk.js';
import { request, talk } from '../support/server/talk.js';
import { sh } from '../support/shell.js';
import { frame } from '../support/streams.js';

const IN_LITTLE_MEMORY = ['sh', '-c', 'ulimit -c 0; ulimit -v 2000000; exec "$@"', 'sh'];

test('the size of a message is known to the byte before it is built, and it comes back the same', () => {
  const text = fc.oneof(fc.string({ unit: 'binary' }), fc.constantFrom('"[{,\\', '\0\n\x7f', 'a\udc80', '\\"'));
  const value = fc.oneof(text, fc.jsonValue({ maxDepth: 3 }), fc.bigInt(0n, 2n ** 64n - 1n), fc.array(text));
  fc.assert(
    fc.property(fc.array(value), (result) => {
      const size = new MessageSize(REPLY_LIMIT);
      const bytes = encodeMessage(size.add({ result, absent: undefined })).subarray(5);
      expect(size.bytes).toBe(bytes.length);
      expect(encodeMessage(decodeMessage(bytes.toString())).subarray(5)).toEqual(bytes);
    }),
    { seed: 1, numRuns: 500 },
  );
});

test('a client does not send a request that is over the limit', () => {
  expect(() => encodeMessage({ text: '\0'.repeat(6e6) }, REQUEST_LIMIT)).toThrow(
    'request would be over the limit of 32.00 MiB',
  );
});

test.each([
  ['nested lists', `${'['.repeat(16e6)}${']'.repeat(16e6)}`, /nested more than/],
  ['nested objects', `${'{"a":'.repeat(5e6)}1${'}'.repeat(5e6)}`, /nested more than/],
  ['many objects', `[${'{},'.repeat(11e6)}{}]`, /more than 1100000 values/],
])('a request of %s is refused before it is parsed, and the session goes on', async (_name, json, message) => {
  const { status, replies } = await talk(
    ['--root', scratch()],
    [frame('M', Buffer.from(json)), request('info', {})],
    IN_LITTLE_MEMORY,
  );
  expect([status, replies]).toMatchObject([
    0,
    [{ error: { code: 'BAD_INPUT', message: expect.stringMatching(message) } }, { result: {} }],
  ]);
});

test('a reply that would be over the limit is refused before it is built', async () => {
  const root = scratch();
  sh`cd ${root}; head -c 8M /dev/zero | tr '\0' x > text; truncate -s 12M escapes; truncate -s 10G huge`;
  const reading = (name: string, times: number) =>
    request('readFiles', { paths: Array(times).fill(`${root}/${name}`) });
  const { status, replies } = await talk(
    ['--root', root],
    [reading('text', 1000), reading('escapes', 1), reading('huge', 1), reading('text', 1)],
    IN_LITTLE_MEMORY,
  );
  expect([status, replies.map(({ error, result }) => error?.message ?? result[0].length)]).toEqual([
    0,
    [...Array(3).fill('the reply would be over the limit of 64.00 MiB'), 8 * 2 ** 20],
  ]);
});

test("the lists that a subvolume's content decides stop at a limit", async () => {
  const { home, folder } = makePair();
  sh`cd ${home}; for n in $(seq 40); do touch $n; chmod 4755 $n; chattr +d $n; done`;
  const parent = snapshot(home, `${folder}/one`);
  sh`cd ${home}; chown 7 [0-9]*; chmod 4755 [0-9]*`;
  const stream = { snapshot: snapshot(home, `${folder}/two`), parent, format: { version: 1, compressed: false } };
  const lists = (host) => [
    host.flagged(parent, { generation: 0n, known: [] }, new AbortController().signal),
    host.repairs(stream),
  ];
  expect(await Promise.all(lists(new LocalHost(10_000)))).toMatchObject([
    { length: 40 },
    { setIdFiles: { length: 40 } },
  ]);
  expect(await Promise.allSettled(lists(new LocalHost(100)))).toMatchObject(
    Array(2).fill({ reason: { code: 'BAD_INPUT' } }),
  );
});
