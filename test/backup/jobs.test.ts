import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { makePair, scratch, visible } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { expectBackupOf } from '../support/tree.js';

function configured(makeText) {
  const pair = makePair();
  const [other, config] = [`${pair.sourceDisk.path}/other`, `${scratch()}/config.toml`];
  sh`btrfs -q subvolume create ${other}`;
  writeFileSync(config, makeText({ ...pair, other }));
  return { ...pair, other, config };
}

const twoVolumes = ({ home, other, dest }) => `
[global.retention]
min = "0s"
keep = 1
[[volumes]]
path = "${home}"
targets = [{ path = "${dest}" }, { path = "/no/such/disk", optional = true }]
[[volumes]]
path = "${other}"
targets = [{ path = "${dest}", retention = { keep = 2 } }]
`;

test('snapshot, transfer and prune each do their one step, over all volumes or one', async () => {
  const { home, folder, other, dest, config } = configured(twoVolumes);
  const counts = () => [folder, `${other}/.snapshots`, dest].map((each) => visible(each).length);
  for (let run = 0; run < 3; run++) await succeed('snapshot', '-c', config);
  expect(counts()).toEqual([3, 3, 0]);
  expect((await succeed('-c', config, 'transfer')).warnings).toEqual([expect.stringContaining('optional')]);
  expect(counts()).toEqual([3, 3, 3]);
  await succeed('prune', '-c', config, '--volume', `${home}/`);
  expect(counts()).toEqual([1, 3, 3]);
  await succeed('run', '-c', config);
  expect(counts()).toEqual([1, 1, 3]);
  expect((await succeed('list', '-c', config)).locations.map(({ items }) => items.length)).toEqual([1, 3, 0, 1]);
  expect((await json('run', '-c', config, '--volume', '/typo')).status).toBe(2);
});

test('a volume that fails stops no other, and require_mount guards a target', async () => {
  const { config, targetDisk } = configured((at) =>
    twoVolumes(at).replace('retention = { keep = 2 }', `require_mount = "${at.dest}"`),
  );
  expect(await json('run', '-c', config)).toMatchObject({
    status: 3,
    errors: [{ code: 'TARGET_ABSENT' }],
    transfers: [{ status: 'done' }],
  });
  writeFileSync(
    config,
    readFileSync(config, 'utf8').replace(/require_mount = "[^"]*"/, `require_mount = "${targetDisk.path}"`),
  );
  await succeed('run', '-c', config);
});

test('the command after a snapshot always runs', async () => {
  const { home, folder } = makePair();
  const log = `${scratch()}/log`;
  const after = ['--after-snapshot', `echo "$SNAPFERRY_STATUS $SNAPFERRY_SNAPSHOT" >> ${log}; echo noise`];
  const { snapshots } = await succeed('--before-snapshot', 'echo frozen > "$SNAPFERRY_SOURCE/state"', after, home);
  expect(existsSync(`${snapshots[0].path}/state`)).toBe(true);
  expect(await json('--before-snapshot', 'echo no database >&2; exit 9', after, home)).toMatchObject({
    status: 1,
    error: { message: expect.stringContaining('no database') },
  });
  await succeed('--dry-run', after, home);
  expect(readFileSync(log, 'utf8')).toBe(`ok ${snapshots[0].path}\nfailed \n`);
  expect(visible(folder)).toHaveLength(1);
});

test('--recursive makes a series of each nested subvolume that is not excluded', async () => {
  const { home, folder, dest } = makePair();
  sh`cd ${home}; mkdir a; for v in a/b a+b a/b/inner cache cache/deep; do btrfs -q subvolume create $v; echo $v > $v/f; done`;
  const run = () => succeed('--recursive', '--exclude', 'cache', '-p', 'home-', '-N', 1, home, dest);
  await run();
  const { transfers, warnings } = await run();
  expect(warnings).toEqual([]);
  expect(transfers.map(({ snapshot }) => snapshot.replace(/\d{8}-.*/, '')).sort()).toEqual([
    'home+a%2Bb-',
    'home+a+b+inner-',
    'home+a+b-',
    'home-',
  ]);
  for (const { snapshot, parent } of transfers) {
    expect(parent).not.toBeNull();
    expectBackupOf(`${dest}/${snapshot}`, `${folder}/${snapshot}`);
  }
  expect(visible(folder)).toHaveLength(4);
});

test('config init finds the subvolumes, writes a valid file, and overwrites nothing', async () => {
  const { home } = makePair();
  const config = `${scratch()}/etc/config.toml`;
  expect((await succeed('config', 'init', '-o', config)).volumes).toContain(home);
  expect((await succeed('config', 'validate', '-c', config)).volumes.map(({ path }) => path)).toContain(home);
  expect((await json('config', 'init', '-o', config)).error.code).toBe('NAME_TAKEN');
  writeFileSync(config, '[global]\nsnapshot_dri = "x"\n');
  expect(await snapferry('-c', config, 'config', 'validate')).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/line 2.*snapshot_dir/),
  });
});
