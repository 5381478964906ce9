import fc from 'fast-check';
import { expect, test } from 'vitest';
import { nameOfStem, parsePartFile, partFile, spellingsOf } from '../../src/targets/archive/names.js';
import { rcloneFailure } from '../../src/targets/archive/rclone/failures.js';
import { inDefaultClass } from '../../src/targets/archive/rclone/settings.js';

test('every spelling of a name leads back to it, and the last suits FAT', () => {
  const names = fc.array(fc.constantFrom(...'a3AF25%/:?*"\\\t.ü')).map((characters) => characters.join(''));
  fc.assert(
    fc.property(names, (name) => {
      const spellings = spellingsOf(name);
      expect(spellings.map(nameOfStem)).toEqual(spellings.map(() => name));
      expect(spellings.at(-1)).not.toMatch(/["*/:<>?\\|\t]/);
    }),
    { seed: 1, numRuns: 1000 },
  );
});

test('the names of parts sort in their order, and are read back', () => {
  const numbers = [[undefined], [2], [2, 2], [3], [9999], [10_000], [123_456]];
  const parts = numbers.map(([number, retry]) => ({ stem: 'a.b', encodings: ['zst', 'age'], number, retry }));
  const files = parts.map(partFile);
  expect([[...files].sort(), files.map(parsePartFile)]).toEqual([files, parts]);
});

test.each([
  ['s3:bucket/a,storage_class=x:b', 's3:bucket/a,storage_class=x:b'],
  ['s3,storage_class=GLACIER:bucket', 's3:bucket'],
  [
    ':s3,endpoint=\'http://a:1,storage_class=x\',storage_class="DEEP_ARCHIVE",env_auth:b/c',
    ":s3,endpoint='http://a:1,storage_class=x',env_auth:b/c",
  ],
])('the small files of %s go to %s', (remote, expected) => expect(inDefaultClass(remote)).toBe(expected));

test.each([
  ['SlowDown: Please reduce your request rate.\n\tstatus code: 503, request id: 1', 'LINK_LOST'],
  ['operation error S3: UploadPart, https response error StatusCode: 500, RequestID: 1', 'LINK_LOST'],
  ['Failed to rcat: 502 Bad Gateway', 'LINK_LOST'],
  ['googleapi: Error 429: The rate is too high', 'LINK_LOST'],
  ['no tomes available (503 service_unavailable)', 'LINK_LOST'],
  ["couldn't connect SSH: dial tcp 10.0.0.1:22: connect: no route to host", 'LINK_LOST'],
  ['dial tcp: lookup s3.example.org on 127.0.0.53:53: server misbehaving', 'LINK_LOST'],
  ['AccessDenied: Access Denied.\n\tstatus code: 403', 'FORBIDDEN'],
  ['Object in GLACIER, restore first: bucket="b"', 'COLD_STORAGE'],
  ['write: no space left on device', 'NO_SPACE'],
  ["didn't find section in config file for timeout-20260503", 'COMMAND_FAILED'],
])("rclone's words %j are %s", (stderr, code) =>
  expect(rcloneFailure({ status: 1, stdout: Buffer.alloc(0), stderr }, ['timeout-20260503']).code).toBe(code),
);
