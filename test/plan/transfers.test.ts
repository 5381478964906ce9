import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parsePolicy } from '../../src/config/policy.js';
import { decideRetention } from '../../src/plan/retention.js';
import { Holdings, planTarget } from '../../src/plan/transfers.js';

// A snapshot is a letter, and is as old as its place in the alphabet. A capital at the target was changed there.
const lineage = {
  uuid: null,
  parentUuid: null,
  receivedUuid: null,
  ctransid: 1n,
  otransid: 1n,
  stransid: 1n,
  changedSinceSeal: false,
  readOnly: true,
};
const timeOf = (name) => name.toLowerCase().charCodeAt(0) * 40_000_000;
const snapshotsOf = (letters) =>
  [...letters].map((name) => ({ name, path: name, time: timeOf(name), lineage: { ...lineage, uuid: name } }));
const backupsOf = (letters) =>
  [...letters].map((letter) => {
    const name = letter.toLowerCase();
    return {
      name,
      time: timeOf(name),
      lineage: { ...lineage, receivedUuid: name, changedSinceSeal: letter !== name },
    };
  });

function plan(source, target, policy) {
  const snapshots = snapshotsOf(source);
  const backups = backupsOf(target);
  const holdings = new Holdings(snapshots, backups);
  const named = (wanted) => backups.find(({ name }) => name === wanted.name);
  const { missing, blocked } = planTarget(holdings, snapshots, named, parsePolicy(policy), Date.now());
  const steps = missing.map((snapshot) => {
    const [parent] = holdings.parentsFor(snapshot, 1);
    holdings.add(snapshot);
    return `${parent?.name ?? ''}>${snapshot.name}`;
  });
  return { holdings, text: [...blocked.map(({ by }) => `!${by.name}`), ...steps].join(' ') };
}

test.each([
  ['abc', '', 'min=all', '>a a>b b>c'],
  ['abc', 'abc', 'min=all', ''],
  ['abcd', 'b', 'min=all', 'b>a b>c c>d'],
  ['cd', 'ab', 'min=all', '>c c>d'],
  ['abc', 'aB', 'min=all', '!b a>c'],
  ['abcde', 'a', 'keep=2', 'a>d d>e'],
  ['abcde', 'de', 'keep=2', ''],
  // The clock went back: b was taken after c.
  ['acb', 'a', 'keep=1', 'a>b'],
])('source %j, target %j, %s: %j', (source, target, policy, expected) => {
  expect(plan(source, target, policy).text).toBe(expected);
});

test('after sending and pruning, a second run sends nothing', () => {
  const letters = fc.subarray([...'abcdefghijklmnop']);
  const property = fc.property(
    letters,
    letters,
    fc.constantFrom('keep=1', 'keep=4', 'daily=3', 'daily=1,weekly=2'),
    (source, target, policy) => {
      const verdicts = decideRetention(
        plan(source, target, policy).holdings.history(),
        parsePolicy(policy),
        Date.now(),
      );
      const kept = verdicts
        .filter(({ keep, item }) => keep || item.backup.name === source.at(-1))
        .map(({ item }) => item.backup.name);
      expect(plan(source, kept, policy).text).toBe('');
    },
  );
  fc.assert(property, { seed: 1, numRuns: 500 });
});
