import { randomUUID } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { makeDisk, scratch, visible } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { ageKeys } from '../support/stores.js';
import { day, P, parentsIn, withDays } from './days.js';

const manifestOf = (directory, number) => `${directory}/${day(number)}.manifest.json`;
const daysIn = (directory) => [...new Set(visible(directory).map((name) => Number(name.slice(11, 13))))];

test.each([
  ['missing', (file) => sh`rm ${file}`, []],
  ['damaged, of an archive in parts', (file) => sh`truncate -s 40 ${file}`, ['--part-size', '64K']],
])('a manifest that is %s is read from its stream, and written anew by a repair', async (_how, lose, flags) => {
  const { home, folder, directory, raw, expectRestores } = withDays(1, 2, 3);
  await succeed('-S', P, flags, home, raw);
  const manifests = () => [2, 3].map((number) => JSON.parse(readFileSync(manifestOf(directory, number), 'utf8')));
  const before = manifests();
  for (const number of [2, 3]) lose(manifestOf(directory, number));
  expect((await expectRestores(3, raw)).warnings).toEqual([expect.stringMatching(/manifest of .* is lost/)]);
  expect(await json('verify', raw)).toMatchObject({ status: 5 });
  expect((await json('-S', P, home, raw)).error).toMatchObject({ code: 'DAMAGED' });
  sh`btrfs -q subvolume delete ${folder}/home-*`;
  await succeed('verify', '--repair', raw);
  expect(manifests()).toEqual(before);
});

test('an archive that has lost its manifest and its end is not taken for whole, and is made anew', async () => {
  const { home, directory, raw, expectRestores } = withDays(1, 2);
  await succeed('-S', P, '--part-size', '64K', home, raw);
  sh`rm ${manifestOf(directory, 2)} ${directory}/${day(2)}.btrfs.zst.0004`;
  expect(await json('restore', raw, `${makeDisk().path}/home`)).toMatchObject({ status: 5 });
  await succeed('verify', '--repair', raw);
  expect((await expectRestores(2, raw)).warnings).toEqual([]);
  expect(visible(directory).filter((name) => name.startsWith(`${day(2)}.btrfs`))).toEqual([]);
});

test.each([
  ['its header names', false, [3, 4, 5, 6]],
  ['it may build on, if its header cannot be read', true, [1, 2, 3, 4, 5, 6]],
])('under an archive without a manifest, a prune keeps what %s', async (_what, isEncrypted, kept) => {
  const { home, directory, raw, addDay, expectRestores } = withDays(1, 2);
  const { write, read } = isEncrypted ? ageKeys() : { write: [], read: [] };
  await succeed('-S', P, write, home, raw);
  addDay(3);
  await succeed('-S', P, write, '-I', home, raw);
  for (const number of [4, 5]) addDay(number);
  await succeed('-S', P, write, home, raw);
  sh`rm ${manifestOf(directory, 4)}`;
  addDay(6);
  expect(parentsIn(await succeed('-S', P, write, '-n', 2, home, raw))).toEqual([null]);
  expect(daysIn(directory)).toEqual(kept);
  await expectRestores(5, read, '--snapshot', day(5), raw);
  await succeed('prune', '-n', 1, raw);
  expect(daysIn(directory)).toEqual([6]);
});

test('a broken chain is not counted, and the last archive that can be restored is kept', async () => {
  const { home, directory, raw } = withDays(1, 2, 3, 4);
  await succeed('-S', P, '--full-every', 1, home, raw);
  sh`rm ${directory}/${day(3)}.*`;
  const counted = { backup_count: 2, newest: { name: day(2) } };
  expect((await succeed('status', P, home, raw)).volumes[0].targets).toMatchObject([
    { ...counted, pending: expect.arrayContaining([day(4)]) },
  ]);
  expect((await succeed('status', raw)).stores[0].series).toMatchObject([
    { ...counted, trouble: ['1 backup in a broken chain'] },
  ]);
  await succeed('prune', '-n', 1, raw);
  expect(daysIn(directory)).toEqual([1, 2, 4]);
});

test('a run is not up to date while the chain under its newest archive is broken', async () => {
  const { home, folder, directory, raw } = withDays(1, 2);
  await succeed('-S', P, home, raw);
  sh`rm ${directory}/${day(1)}.*; btrfs -q subvolume delete ${folder}/${day(1)}`;
  expect(await json('-S', P, home, raw)).toMatchObject({ status: 5, transfers: [] });
});

test('a first part is not taken for an archive while the notes of its upload cannot be listed', async () => {
  const { home, directory } = withDays(1);
  const programs = scratch();
  const busy = `echo 'status code: 503' >&2; touch ${programs}/busy; exit 1`;
  const faults = `case "$*" in *zst.0002) ${busy};; *lsjson*.snapferry/) [ ! -e ${programs}/busy ] || { ${busy}; };; esac`;
  writeFileSync(`${programs}/rclone`, `#!/bin/sh\n${faults}\nexec ${sh`command -v rclone`} "$@"\n`, { mode: 0o755 });
  const env = { PATH: `${programs}:${process.env.PATH}` };
  const report = await json('-S', P, '--part-size', '64K', '--retries', 1, home, `rclone::local:${directory}`, { env });
  expect(report).toMatchObject({ status: 1, transfers: [{ status: 'failed' }] });
});

test('a restore says so when a newer archive has gone', async () => {
  const { home, directory, raw, expectRestores } = withDays(1, 2);
  await succeed('-S', P, home, raw);
  sh`rm ${directory}/${day(2)}.*`;
  expect((await expectRestores(1, raw)).warnings).toEqual([expect.stringContaining('2024-01-02 12:00:00 is lost')]);
  expect((await expectRestores(1, '--before', '2024-01-02', raw)).warnings).toEqual([]);
});

test('another archive under the name of a parent does not mend a chain', async () => {
  const { home, directory, raw } = withDays(1, 2);
  await succeed('-S', P, home, raw);
  const other = { ...JSON.parse(readFileSync(manifestOf(directory, 1), 'utf8')), uuid: randomUUID() };
  writeFileSync(manifestOf(directory, 1), JSON.stringify(other));
  expect((await json('verify', '--level', 'metadata', raw)).backups).toContainEqual(
    expect.objectContaining({
      name: day(2),
      problems: [{ path: '.', problem: expect.stringContaining('is missing') }],
    }),
  );
});

test("streams that nothing describes are restored by their headers, and are another tool's", async () => {
  const { home, folder, directory, raw, addDay, expectRestores } = withDays(1, 2);
  sh`cd ${folder}; btrfs -q send ${day(1)} > ${directory}/${day(1)}.btrfs
    btrfs -q send -p ${day(1)} ${day(2)} | gzip > ${directory}/${day(2)}.btrfs.gz`;
  await expectRestores(2, raw);
  addDay(3);
  expect(parentsIn(await succeed('-S', P, '-n', 1, home, raw))).toEqual([null]);
  expect(daysIn(directory)).toEqual([1, 2, 3]);
});
