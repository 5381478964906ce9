import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { makeDisk, makePair, mount, scratch, subvolumesOn, visible } from '../support/disk.js';
import { bySnapper, subvolume } from '../support/pasts.js';
import { volume, writeConfig } from '../support/setups.js';
import { BIN, sh } from '../support/shell.js';

const leftOutBy = ({ left_out }) => left_out.map(({ path, reason }) => `${path}: ${reason}`);
const ofVm = (store) => readdirSync(store).filter((name) => name.startsWith('v+vm-') && !name.includes('.btrfs'));

test('subvolumes that are mounted inside the source are named by the run, by doctor and by a restore', async () => {
  const [pool, dest, root] = [makeDisk().path, `${makeDisk().path}/backups`, `${scratch()}/root`];
  const device = sh`findmnt -no SOURCE ${pool}`;
  subvolume(...['@', '@people', '@cache', '@snapshots'].map((name) => `${pool}/${name}`));
  mount(device, root, 'subvol=@');
  for (const [name, at] of [
    ['@people', 'people'],
    ['@cache', 'cache'],
    ['@snapshots', '.snapshots'],
    ['/', 'pool'],
  ])
    mount(device, `${root}/${at}`, `subvol=${name}`);
  const args = ['--recursive', '--exclude', 'cache', '-p', 'root-', root, dest];
  const report = await succeed(args);
  expect(leftOutBy(report)).toEqual(['people: mounted', 'cache: excluded']);
  expect(report.warnings).toEqual([expect.stringMatching(/mounted inside it.*: 'people'\./)]);
  expect((await json('doctor', args)).findings.filter(({ check }) => check === 'nested')).toMatchObject([
    { severity: 'warning' },
  ]);
  expect((await succeed('restore', dest, `${pool}/back`)).warnings).toEqual([
    expect.stringMatching(/not restored: 'people'$/),
  ]);

  const config = writeConfig(
    volume(root, [dest], 'snapshot_prefix = "root-"\nexclude = ["cache"]') + volume(`${pool}/@people`, [dest]),
  );
  const both = await succeed('run', '-c', config);
  expect([both.warnings, leftOutBy(both)]).toEqual([[], ['people: volume', 'cache: excluded']]);
});

test("what snapper's snapshots leave out is named", async () => {
  const { home, folder, dest } = makePair();
  subvolume(folder, `${home}/machines`);
  bySnapper(home, 1);
  for (const args of [[folder], ['--layout', 'snapper', '--recursive', home]]) {
    const report = await succeed(args, dest);
    expect(leftOutBy(report)).toEqual(['machines: nested']);
    expect(report.warnings).toEqual([expect.stringMatching(/'machines'.*--recursive cannot/)]);
  }
  expect((await succeed('--exclude', 'machines', folder, dest)).warnings).toEqual([]);
});

test('a nested subvolume that is a volume of its own is named unless it goes to the same targets', async () => {
  const { home, dest } = makePair();
  subvolume(`${home}/vm`);
  const warningsWith = async (targets) =>
    (await succeed('run', '-c', writeConfig(volume(home, [dest], 'recursive = true') + volume(`${home}/vm`, targets))))
      .warnings;
  for (const targets of [[], [`${dest}-other`]])
    expect(await warningsWith(targets)).toEqual([expect.stringMatching(/do not go to its targets: 'vm'/)]);
  expect(await warningsWith([dest])).toEqual([]);
});

test.each(['plain folders', 'subvolumes'])(
  "two jobs do not back up each other's snapshots, which lie in %s",
  async (kind) => {
    const { home, targetDisk } = makePair();
    subvolume(`${home}/vm`);
    if (kind === 'subvolumes') subvolume(`${home}/.hourly`, `${home}/.daily`);
    for (const job of ['hourly', 'daily']) await succeed('snapshot', '-f', `.${job}`, '-p', `${job}-`, home);
    for (const job of ['hourly', 'daily', 'hourly', 'daily'])
      await succeed('--recursive', '-f', `.${job}`, '-p', `${job}-`, home, `${targetDisk.path}/${job}`);
    expect(subvolumesOn(targetDisk.path)).toHaveLength(10);
  },
);

test("two jobs do not back up each other's backups, but do back up those from elsewhere", async () => {
  const { home } = makePair();
  const other = makePair();
  await succeed('-p', 'far-', other.home, `${home}/clients`);
  for (const job of ['a', 'b', 'a', 'b']) await succeed('--recursive', '-p', `${job}-`, home, `${home}/to-${job}`);
  expect(visible(`${home}/to-b`).map((name) => name.replace(/-.*/, ''))).toEqual(['b+clients+far', 'b', 'b']);
});

test('a restore goes on without a subvolume whose backup is missing, and puts back those inside it', async () => {
  const { home, dest, targetDisk } = makePair();
  subvolume(`${home}/a`, `${home}/a/b`);
  sh`echo deep > ${home}/a/b/file`;
  const { snapshots } = await succeed('--recursive', home, dest);
  sh`btrfs -q subvolume delete ${dest}/${snapshots[1].name}`;
  const { warnings } = await succeed('restore', dest, `${targetDisk.path}/back`);
  expect([warnings, sh`cat ${targetDisk.path}/back/a/b/file`]).toEqual([
    [expect.stringContaining("'a' has no backup")],
    'deep',
  ]);
});

test('a nested subvolume that is gone expires with the outer backups, and its last backup stays until asked', async () => {
  const { home, folder, dest, targetDisk } = makePair();
  const args = ['--recursive', '-p', 'v-', home, dest];
  const run = (...flags) => succeed(flags, '-N', 2, '-n', 3, args);
  subvolume(`${home}/vm`);
  for (const _run of [1, 2, 3]) await run();
  const last = ofVm(dest).sort().at(-1);
  sh`btrfs -q subvolume delete ${home}/vm`;
  const counts = [];
  for (const _run of [1, 2, 3, 4]) {
    const { transfers, stderr } = await run();
    expect([transfers.length, stderr]).toEqual([1, expect.stringMatching(/--delete-gone: 'vm'/)]);
    counts.push([ofVm(folder).length, ofVm(dest).length]);
  }
  expect(counts).toEqual([
    [1, 2],
    [0, 1],
    [0, 1],
    [0, 1],
  ]);
  expect(ofVm(dest)).toEqual([last]);
  expect((await succeed('restore', dest, `${targetDisk.path}/back`)).warnings).toEqual([]);
  await succeed('status', '--max-age', '1h', args);
  expect((await json('doctor', args)).findings).toContainEqual(
    expect.objectContaining({ severity: 'note', message: expect.stringMatching(/gone: 'vm'/) }),
  );
  await run('--delete-gone');
  expect(sh`ls -A ${dest} ${dest}/.snapferry ${folder}/.snapferry`).not.toContain('+vm');
});

test('the last snapshot of a subvolume that is gone stays until every disk has it', async () => {
  const { home, folder, dest } = makePair();
  const run = (...targets) => json('--recursive', '-N', 1, '-p', 'v-', home, targets);
  subvolume(`${home}/vm`);
  await run(dest);
  sh`echo precious > ${home}/vm/file`;
  const last = (await run()).snapshots[1].name;
  sh`btrfs -q subvolume delete ${home}/vm`;
  for (const _run of [1, 2]) await run();
  expect(ofVm(folder)).toContain(last);
  await run(dest);
  expect([sh`cat ${dest}/${last}/file`, ofVm(folder)]).toEqual(['precious', []]);
});

test('one that is only excluded keeps its backups, and a restore names one whose backup is missing', async () => {
  const { home, dest, targetDisk } = makePair();
  const args = ['--recursive', '-p', 'v-', home, dest];
  subvolume(`${home}/vm`);
  const [outer, inner] = (await succeed(args)).snapshots;
  await succeed('-n', 2, '--delete-gone', '--exclude', 'vm', args);
  expect(ofVm(dest)).toEqual([inner.name]);
  sh`btrfs -q subvolume delete ${dest}/${inner.name}`;
  const { warnings } = await succeed('restore', '--snapshot', outer.name, dest, `${targetDisk.path}/back`);
  expect(warnings).toEqual([expect.stringContaining("'vm' has no backup")]);
});

test('the folders are listed as often for twelve nested subvolumes as for two', async () => {
  const listings = [];
  for (const count of [2, 12]) {
    const { home, folder, dest } = makePair();
    subvolume(...Array.from({ length: count }, (_, index) => `${home}/n${index}`));
    const args = ['--recursive', '-N', 1, '-n', 1, home, dest];
    await succeed(args);
    const calls = sh`strace -f -y -e trace=getdents64 ${BIN} transfer ${args} 2>&1`.split('\n');
    listings.push(calls.filter((call) => [folder, dest].some((path) => call.includes(`<${path}`))).length);
    expect(visible(dest)).toHaveLength(count + 1);
  }
  expect(listings[0]).toBeGreaterThan(0);
  expect(listings[1]).toBe(listings[0]);
});
