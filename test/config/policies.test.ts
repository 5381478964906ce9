import { expect, test } from 'vitest';
import { jobFromFlags } from '../../src/config/flags.js';
import { parseConfig } from '../../src/config/load.js';
import { parsePolicy } from '../../src/config/policy.js';
import { policyText } from '../../src/plan/retention.js';
import { snapferry, succeed } from '../support/cli.js';
import { makePair } from '../support/disk.js';
import { volume, writeConfig } from '../support/setups.js';

const config = (global, target) =>
  `[global]\nretention = { ${global} }\n${volume('/home', [`path = "/mnt/backup"\nretention = { ${target} }`])}`;

test.each([
  ['keep = 2', 'yearly = 10', /keep is 2.*no effect: yearly/],
  ['', 'keep = 2, daily = 7', /keep is 2.*no effect: daily\./],
  ['min = "all"', 'daily = 7', /min is all.*no effect: daily/],
  ['', 'min = "0s", hourly = 0, daily = 0, weekly = 0, monthly = 0', /every rule is 0/],
  ['daily = 7', 'keep = 2', undefined],
  ['keep = 2', 'keep = 0, yearly = 10', undefined],
  ['daily = 7', 'min = "all"', undefined],
  ['', 'keep = 2', undefined],
])('{ %s } and then { %s }: %s', (global, target, expected) => {
  const { warnings } = parseConfig(config(global, target), 'test.toml');
  expect(warnings).toEqual(expected ? [expect.stringMatching(expected)] : []);
});

test('config validate shows the policies in force', async () => {
  const { stdout } = await snapferry('config', 'validate', writeConfig(config('', 'keep = 2, min = "2w"')));
  expect(stdout).toContain('/home keeps snapshots by min=1d,hourly=24,daily=7,weekly=4,monthly=12\n');
  expect(stdout).toContain('/mnt/backup keeps backups by min=2w,keep=2\n');
});

test.each(['min=all', 'keep=3', 'min=36h,daily=7,yearly=1', 'min=6M', 'min=2y,weekly=4', 'min=90s'])(
  '%s is shown as it is written',
  (text) => {
    expect(policyText(parsePolicy(text))).toBe(text);
  },
);

test('a run warns of a flag whose rules have no effect', async () => {
  const { home, dest } = makePair();
  expect((await succeed('--keep-backups', 'keep=3,daily=7', home, dest)).warnings).toEqual([
    expect.stringMatching(/--keep-backups: keep is 3/),
  ]);
});

const daily = parsePolicy('daily=7');

test.each([
  [{ numBackups: Number.NaN }, 'numBackups'],
  [{ numBackups: -1 }, 'numBackups'],
  [{ numSnapshots: 0.5 }, 'numSnapshots'],
  [{ numSnapshots: 'many' }, 'numSnapshots'],
  [{ numSnapshots: '' }, 'numSnapshots'],
  [{ keepSnapshots: 'daily=7' }, 'keepSnapshots'],
  [{ keepSnapshots: { ...daily, daily: Number.NaN } }, 'keepSnapshots.daily'],
  [{ keepSnapshots: { ...daily, min: '2d' } }, 'keepSnapshots.min'],
  [{ keepSnapshots: { ...daily, min: { seconds: -5, months: 0 } } }, 'keepSnapshots.min'],
  [{ keepBackups: [{ dayly: 7 }] }, 'dayly'],
  [{ keepBackups: daily }, 'keepBackups'],
])('the library refuses %j', (flags, named) => {
  expect(() => jobFromFlags('/home', ['/mnt/backup'], flags)).toThrow(
    expect.objectContaining({ code: 'USAGE', message: expect.stringContaining(named) }),
  );
});

test.each([
  [{ numBackups: '3' }, 'keep=3'],
  [{ numBackups: '0' }, 'min=all'],
  [{ numBackups: null }, 'min=all'],
  [{ keepBackups: [{ daily: 7 }] }, 'daily=7'],
])('the library takes %j for %s', (flags, expected) => {
  expect(policyText(jobFromFlags('/home', ['/mnt/backup'], flags).targets[0].retention)).toBe(expected);
});
