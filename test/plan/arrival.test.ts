import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parsePolicy } from '../../src/config/policy.js';
import {
  decideByArrival,
  decideByDateAndArrival,
  doubtAboutServerPolicy,
  keptOnArrival,
} from '../../src/plan/arrival.js';

const DAY = 86_400_000;
const NOW = Date.UTC(2025, 5, 15, 12);

/** `a:5/3` is dated 5 days ago and arrived 3 days ago; `#7` gives its place in arrival, and `!` says that it came again. */
const backupsOf = (text: string) =>
  text.split(' ').map((word, index) => {
    const [, name, dated, arrived, place = index, again] = /^(\w+):(-?[\d.]+)\/([\d.]+)(?:#(\d+))?(!)?$/.exec(word);
    return {
      name,
      time: NOW - dated * DAY,
      arrival: { time: NOW - arrived * DAY, generation: Number(place), isRepeated: Boolean(again) },
    };
  });

const kept = (decide, backups, policy: string, now = NOW): string[] =>
  decide(backups, {
    policy: parsePolicy(policy),
    now,
    arrivalOf: ({ arrival }) => arrival,
    protections: () => [],
  }).flatMap(({ item, keep }) => (keep ? item.name : []));

test.each([
  ['a:3/3 b:2/2 c:1/1 d:0/0', 'daily=2', 'c d', 'c d'],
  ['a:3/3 b:2/2 x:9/0 y:1/0 z:0/0', 'daily=3', 'a b x z', 'a b x y z'],
  ['a:3/3 x:-9/0 y:-10/0 z:-11/0', 'daily=2', 'a x z', 'a x y z'],
  ['a:40/0 b:30/0 c:20/0 d:10/0', 'daily=2', 'a d', 'a c d'],
  ['a:40/0 b:30/0 c:20/0 d:10/0', 'min=1d,daily=2', 'a b c d', 'c d'],
  ['a:3/0#9 b:2/2 c:1/1', 'keep=1', 'a c', 'a c'],
  ['a:9/0#2! b:1/1#1 c:0/0#3', 'daily=2', 'b c', 'b c'],
  ['a:3/3 b:2/2 c:1/1', 'keep=2', 'b c', 'b c'],
])('of %s under %s, a server keeps %s and a prune by hand %s', (text, policy, byServer, byHand) => {
  const backups = backupsOf(text);
  expect([decideByArrival, decideByDateAndArrival].map((decide) => kept(decide, backups, policy).join(' '))).toEqual([
    byServer,
    byHand,
  ]);
});

test('with tiers, a flood with any dates and order pushes out no more than one honest backup would', () => {
  const policy = fc
    .tuple(fc.nat(5), fc.nat(9), fc.nat(4), fc.integer({ min: 1, max: 6 }))
    .map(([h, d, w, m]) => `hourly=${h},daily=${d},weekly=${w},monthly=${m}`);
  const flood = fc.array(fc.record({ days: fc.integer({ min: -400, max: 400 }), place: fc.nat() }), {
    minLength: 1,
    maxLength: 200,
  });
  fc.assert(
    fc.property(
      fc.array(fc.integer({ min: 1, max: 5000 }), { maxLength: 60 }),
      flood,
      policy,
      (hours, fakes, rules) => {
        const made = (name, time, arrived, generation) => ({ name, time, arrival: { time: arrived, generation } });
        const history = [...hours]
          .sort((one, other) => other - one)
          .map((ago, index) => made(`h${index}`, NOW - ago * 3_600_000, NOW - ago * 3_600_000, index));
        const flooded = [...history];
        for (const [index, { days, place }] of fakes.entries())
          flooded.splice(place % (flooded.length + 1), 0, made('fake', NOW - days * DAY, NOW, 100 + index));
        const due = kept(decideByArrival, [...history, made('next', NOW, NOW, 100)], rules).slice(0, -1);
        for (const decide of [decideByArrival, decideByDateAndArrival])
          expect(kept(decide, flooded, rules)).toEqual(expect.arrayContaining(due));
      },
    ),
    { seed: 1, numRuns: 200 },
  );
});

test.each([
  ['daily=7', 1, 'a c'],
  ['daily=7', 0, 'c'],
  ['min=1d,daily=7', 0, 'a b c'],
  ['keep=2', 1, 'b c'],
])('under %s, with a backup from %i days ago, a client sends %s', (policy, days, sent) => {
  expect(
    keptOnArrival([...'abc'], [{ time: NOW - days * DAY, generation: 1 }], parsePolicy(policy), NOW).join(' '),
  ).toBe(sent);
});

test.each([
  ['keep=5', true],
  ['min=7d,keep=5', false],
  ['daily=5', false],
])('the policy %s is doubted: %s', (policy, isDoubted) => {
  expect(doubtAboutServerPolicy(parsePolicy(policy)) !== undefined).toBe(isDoubted);
});
