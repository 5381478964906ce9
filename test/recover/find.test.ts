import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { makePair, scratch, snapshot, visible } from '../support/disk.js';
import { subvolume } from '../support/pasts.js';
import { damage } from '../support/setups.js';
import { sh } from '../support/shell.js';
import { mutate } from '../support/tree.js';
import { P, reach, WAYS } from './rot.js';

const day = (number) => `home-2024010${number}-120000`;
const pathsOf = async (...args) => (await json('find', ...args)).matches.map(({ path }) => path);

/** Each change is followed by a snapshot, and all go to a btrfs store and to archives. */
async function history(changes: ((home: string) => unknown)[], ...flags) {
  const pair = makePair();
  for (const [index, change] of changes.entries()) {
    change(pair.home);
    snapshot(pair.home, `${pair.sourceDisk.path}/snapshots/${day(index + 1)}`);
  }
  const archives = `raw://${scratch()}`;
  await succeed('-S', '-f', `${pair.sourceDisk.path}/snapshots`, flags, P, pair.home, pair.dest, archives);
  return { ...pair, archives };
}

const run = (script) => (home) => sh`cd ${home}; eval ${script}`;

test.each([...WAYS, 'archives'])('%s: a deleted file is found by its name, with its versions', async (way) => {
  const { dest, archives } = await history(
    [
      'mkdir -p a/b; echo 1 > a/b/thesis.tex; ln a/b/thesis.tex link.tex',
      ':',
      'echo 22 > link.tex',
      'mv a c',
      'rm -r c',
    ].map(run),
  );
  const store = way === 'archives' ? archives : await reach(way, dest, '--read-only');
  const { matches } = await succeed('find', '*.tex', store);
  expect(
    matches.map(({ path, versions, gone_since }) => [
      path,
      versions.map((each) => [each.size_bytes, each.backups]),
      gone_since,
    ]),
  ).toEqual([
    [
      'a/b/thesis.tex',
      [
        [2, [day(1), day(2)]],
        [3, [day(3)]],
      ],
      day(4),
    ],
    ['c/b/thesis.tex', [[3, [day(4)]]], day(5)],
    [
      'link.tex',
      [
        [2, [day(1), day(2)]],
        [3, [day(3), day(4), day(5)]],
      ],
      null,
    ],
  ]);
  expect((await snapferry('find', 'c/*/thesis.tex', store)).stdout).toMatch(
    new RegExp(`^c/b/thesis.tex\n  \\S+ \\S+ +3 B +${day(4)}\n  gone since ${day(5)}\n$`),
  );
});

test.each([1, 2])(
  'through a random history with a rollback, each backup is said to hold what a walk finds: %s',
  async (seed) => {
    const change = (step) => (home) => {
      const snapshots = `${home}/../snapshots`;
      if (step === 6)
        sh`cd ${snapshots}; btrfs -q subvolume delete ../home; btrfs -q subvolume snapshot ${day(3)} ../home`;
      mutate(home, `find ${seed} ${step}`, step === 1 ? 300 : 25);
    };
    const { dest, archives, sourceDisk } = await history([1, 2, 3, 4, 5, 6, 7, 8].map(change), '--full-every', 4);
    const walk = (name) =>
      sh`cd ${dest}/${name}; find . -mindepth 1 -printf '%y %s %Ts %d\n' | sed 's/^d [0-9]*/d 0/; s/^[^dfl]/o/'`
        .split('\n')
        .sort();
    const line = (path, { type, size_bytes, modified }) =>
      [
        type === 'symlink' ? 'l' : type[0],
        size_bytes,
        Math.floor(Date.parse(modified) / 1000),
        path.split('/').length,
      ].join(' ');
    const expectAsWalked = async (store) => {
      const { matches } = await succeed('find', '*', store);
      const held = (name) =>
        matches.flatMap(({ path, versions }) =>
          versions.filter(({ backups }) => backups.includes(name)).map((each) => line(path, each)),
        );
      expect(visible(dest).map((name) => held(name).sort())).toEqual(visible(dest).map(walk));
    };
    for (const store of [dest, archives, `${sourceDisk.path}/snapshots`]) await expectAsWalked(store);
    sh`btrfs -q subvolume delete ${[3, 7].map((number) => `${dest}/${day(number)}`)}`;
    await expectAsWalked(dest);
  },
);

test('patterns fit names, ends of paths and real paths, also in nested subvolumes and with any bytes', async () => {
  const { home, dest } = makePair();
  subvolume(`${home}/vm`);
  sh`cd ${home}; mkdir -p a/b 'old [1]'; touch a/b/x.txt a/x.txt vm/x.txt Café $'l\xe9gacy' $'bell\a'`;
  await succeed('--recursive', P, home, dest);
  const all = ['a/b/x.txt', 'a/x.txt', 'vm/x.txt'];
  for (const [pattern, expected] of [
    ['x.txt', all],
    ['b/x.*', ['a/b/x.txt']],
    ['a/**/x.txt', all.slice(0, 2)],
    ['a/**', ['a/b', ...all.slice(0, 2)]],
    ['/*/x.txt', all.slice(1)],
    [`${home}/vm/[xy].txt`, ['vm/x.txt']],
    ['old [1]', ['old [1]']],
    ['Caf?', ['Café']],
    ['l*gacy', ['l\\xe9gacy']],
  ])
    expect(await pathsOf(pattern, dest), pattern).toEqual(expected);
  expect(await pathsOf('-i', 'CAFÉ', dest)).toEqual(['Café']);
  expect((await succeed('find', 'vm/*', dest)).matches[0].versions[0].backups).toEqual(
    visible(dest).filter((name) => !name.includes('+')),
  );
  expect((await snapferry('find', 'bell*', dest)).stdout).toContain('bell\\x07');
  expect(await json('find', 'x', dest)).toMatchObject({ status: 1, error: { hint: expect.stringContaining('*x*') } });
  expect((await json('find', '/', dest)).status).toBe(2);
});

test('later backups cost only what changed, also where those between them are pruned', async () => {
  const many = 'for d in $(seq 100); do mkdir $d; (cd $d; touch $(seq 100)); done';
  const { dest } = await history([many, ...[1, 2, 3, 4, 5, 6, 7].map((n) => `touch ${n}/new`)].map(run));
  const log = `${scratch()}/calls`;
  for (const pruned of [[], [2, 4, 5, 7]]) {
    for (const number of pruned) sh`btrfs -q subvolume delete ${dest}/${day(number)}`;
    const under = ['strace', '-f', '-o', log, '-e', 'trace=getdents64'];
    expect((await succeed('find', 'new', dest, { under })).matches).toHaveLength(7);
    expect(Number(sh`grep -c 'getdents64(' ${log}`)).toBeLessThan(300);
  }
});

test('archives are not unpacked, and one that is damaged is named while the others are searched', async () => {
  const { archives } = await history(
    ['echo THE-MARK > f', 'touch g', 'touch h'].map(run),
    '--full-every',
    1,
    '--compress',
    'none',
  );
  const folder = archives.slice('raw://'.length);
  damage(`${folder}/${day(1)}.btrfs`, 'THE-MARK');
  const report = await json('find', '--scratch', '/nowhere', 'f', archives);
  expect(report).toMatchObject({ status: 3, unsearched: [{ backup: day(1) }, { backup: day(2) }] });
  expect(report.matches[0].versions[0].backups).toEqual([day(3)]);
});
