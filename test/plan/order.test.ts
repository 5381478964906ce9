import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Family } from '../../src/plan/family.js';
import { inOrder } from '../../src/plan/order.js';
import { parseRecordFile, recordFileFor } from '../../src/plan/stamp.js';
import { numberExpected } from '../../src/plan/transfers.js';

const lineage = (more) => ({
  uuid: null,
  parentUuid: null,
  receivedUuid: null,
  ctransid: 1n,
  otransid: 1n,
  stransid: 0n,
  changedSinceSeal: false,
  readOnly: true,
  ...more,
});
const stamp = (sequence) => ({ sequence, time: 0, filesystem: 'aaaaaaaa', generation: 0 });
const backup = (name, time, content, arrival, sequence = 0) => ({
  name,
  time,
  stamp: sequence ? stamp(sequence) : undefined,
  lineage: lineage({ receivedUuid: name, stransid: BigInt(content), otransid: BigInt(arrival) }),
});

// Each row is [time, the content's generation, the generation of arrival, sequence], oldest first.
test.each([
  [
    'a clock that went back',
    [
      [9, 1, 1],
      [2, 2, 2],
      [3, 3, 3],
    ],
  ],
  [
    'copying in another order',
    [
      [1, 1, 9],
      [2, 2, 5],
      [3, 3, 7],
    ],
  ],
  [
    'a source on a new disk',
    [
      [1, 900, 1],
      [2, 901, 2],
      [3, 7, 3],
    ],
  ],
  [
    'records against all else',
    [
      [3, 3, 3, 1],
      [2, 2, 2, 2],
      [1, 1, 1, 3],
    ],
  ],
  [
    'records after none, with a wrong clock',
    [
      [8, 1, 1],
      [9, 2, 2],
      [1, 3, 3, 1],
      [2, 4, 4, 2],
    ],
  ],
  [
    'an older release in between',
    [
      [1, 1, 1, 1],
      [2, 2, 2],
      [3, 3, 3, 2],
      [4, 4, 4],
    ],
  ],
])('backups are ordered through %s', (_name, rows) => {
  const backups = rows.map((row, index) => backup(`b${index}`, ...row));
  const property = fc.property(fc.shuffledSubarray(backups, { minLength: backups.length }), (shuffled) => {
    expect(inOrder(shuffled)).toEqual(backups);
  });
  fc.assert(property, { seed: 1, numRuns: 30 });
});

test("a record's file name gives its stamp back, and no other name passes for one", () => {
  const [count, seconds] = [fc.integer({ min: 0, max: 2 ** 40 }), fc.integer({ min: -(2 ** 31), max: 2 ** 34 })];
  const property = fc.property(
    fc.uuid(),
    fc.string(),
    fc.string(),
    count,
    count,
    seconds,
    (identity, key, name, sequence, generation, time) => {
      const record = recordFileFor(identity, key, name, { ...stamp(sequence), generation, time: time * 1000 });
      expect(parseRecordFile(record.file)).toEqual(record);
      expect(parseRecordFile(record.file.replace('v1', 'v2'))).toBeUndefined();
      expect(parseRecordFile(`${record.file}.tmp`)).toBeUndefined();
    },
  );
  fc.assert(property, { seed: 1, numRuns: 200 });
});

// A number is a backup's sequence, and a list holds that of a snapshot which is still to come.
test.each([
  [[1, 2, [3]], [3]],
  [
    [[4], [7]],
    [4, 7],
  ],
  [
    [8, 9, [1], [2]],
    [10, 11],
  ],
  [
    [1, [0], [0]],
    [2, 3],
  ],
  [[1, [9], 5], [5]],
  [[[3], 0], [0]],
])('in the history %j, the snapshots get the sequences %j', (history, expected) => {
  const moments = history.map((each) =>
    Array.isArray(each)
      ? { time: 0, snapshot: { stamp: stamp(each[0]) } }
      : { time: 0, backup: { stamp: stamp(each) } },
  );
  expect([...numberExpected(moments, () => undefined).values()]).toEqual(expected);
});

test('after a rollback the closest relatives come first, also through a subvolume that is deleted', () => {
  const family = new Family();
  const add = (uuid, parentUuid, made, readOnly = true) => {
    const member = { path: uuid, lineage: lineage({ uuid, parentUuid, otransid: BigInt(made), readOnly }) };
    family.add(member);
    return member.lineage;
  };
  for (const [uuid, made] of [
    ['s1', 10],
    ['s2', 50],
    ['s3', 55],
    ['s4', 99],
  ])
    add(uuid, 'deleted', made);
  add('stranger', 'elsewhere', 51);
  add('live', 's2', 100, false);
  const newest = add('new', 'live', 101);
  expect([...family.relatives(newest)].map(({ path }) => path)).toEqual(['live', 's2', 's3', 's1', 's4']);
  expect(family.ancestry(newest)).toEqual(new Set(['new', 'live', 's2', 'deleted']));
});
