import { closeSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { openDirectory } from '../../src/base/files.js';
import { estimateStream } from '../../src/native/analysis.js';
import { json, snapferry, startSnapferry, succeed } from '../support/cli.js';
import { bytesReadFrom, makePair, scratch, settle, snapshot, subvolumesOn } from '../support/disk.js';
import { BIN, sh, until } from '../support/shell.js';
import { manifest, mutate } from '../support/tree.js';

const P = ['-p', 'home-'];
const FORMATS = [
  [{ version: 1, compressed: false }, []],
  [{ version: 2, compressed: false }, ['--proto', 2]],
  [{ version: 2, compressed: true }, ['--compressed-data']],
];

describe("the estimate equals the stream's length", () => {
  test.each([
    ['defaults', []],
    ['compress-force=zstd', []],
    ['compress=lzo', ['-O', '^no-holes']],
    ['compress=zlib,max_inline=4000', ['--nodesize', '4096']],
  ])('over random histories on a disk with %s %s', async (options, mkfs) => {
    const { home, folder } = makePair({ source: { options, mkfs } });
    const paths = [];
    for (let round = 0; round < 5; round++) {
      mutate(home, `estimate ${options} ${round}`, round === 0 ? 250 : 90);
      const path = snapshot(home, `${folder}/${round}`);
      for (const parent of new Set([undefined, paths.at(-1), paths[0]])) {
        const fds = { snapshot: openDirectory(path), parent: parent && openDirectory(parent) };
        for (const [format, flags] of FORMATS) {
          const real = Number(sh`${BIN} send -q ${[...flags, ...(parent ? ['-p', parent] : []), path]} | wc -c`);
          const estimate = await estimateStream({ ...format, ...fds }, new AbortController().signal);
          expect(estimate, `${path} from ${parent} with ${flags}`).toMatchObject({ streamBytes: real, exact: true });
        }
        for (const fd of Object.values(fds)) if (fd) closeSync(fd);
      }
      paths.push(path);
    }
  });
});

function threePending() {
  const pair = makePair({ source: { options: 'compress=zstd' } });
  for (const day of [1, 2, 3]) {
    mutate(pair.home, `pending ${day}`, 100);
    snapshot(pair.home, `${pair.folder}/home-2024010${day}-000000`);
  }
  settle(pair.home);
  return pair;
}

test('estimate prices what run then sends, from a subvolume or its folder, and writes nothing', async () => {
  const { home, folder, sourceDisk, targetDisk, dest } = threePending();
  const before = [manifest(home), manifest(targetDisk.path), subvolumesOn(sourceDisk.path)];
  const report = await succeed('estimate', '--prefix', 'home-', home, dest);
  expect((await succeed('estimate', folder, dest)).snapshots).toEqual(report.snapshots);
  expect([manifest(home), manifest(targetDisk.path), subvolumesOn(sourceDisk.path)]).toEqual(before);

  const { transfers } = await succeed('-S', P, home, dest);
  const priced = report.snapshots.map((each) => [
    each.name,
    each.parent ?? null,
    each.incremental_size_bytes ?? each.full_size_bytes,
    each.method,
  ]);
  expect(priced).toEqual(transfers.map((each) => [each.snapshot, each.parent, each.stream_bytes, 'exact']));
  expect(report).toMatchObject({
    snapshot_count: 3,
    new_snapshot_count: 3,
    skipped_count: 0,
    expected_seconds: null,
    total_transfer_is_lower_bound: false,
  });

  snapshot(home, `${folder}/home-20240104-000000`);
  const later = await succeed('estimate', folder, dest);
  expect(later).toMatchObject({ snapshot_count: 1, skipped_count: 3, expected_seconds: expect.any(Number) });
  expect((await snapferry('estimate', folder, dest)).stdout).toContain(`(${later.total_transfer_bytes} bytes)`);
});

test("it has all of btrfs-backup-ng's keys, and a readable twin of each size", async () => {
  const { home, folder, dest } = threePending();
  const config = `${scratch()}/config.toml`;
  writeFileSync(
    config,
    `[[volumes]]\npath = "${home}"\nsnapshot_prefix = "home-"\ntargets = [{ path = "/nowhere/x" }, { path = "${dest}" }]\n`,
  );
  const report = await succeed(
    'estimate',
    '-c',
    config,
    '--volume',
    home,
    '--target',
    1,
    '--check-space',
    '--safety-margin',
    25,
  );
  const has = (object, keys) => expect(Object.keys(object)).toEqual(expect.arrayContaining(keys.split(/\s+/)));
  has(
    report,
    `source destination snapshot_count new_snapshot_count skipped_count total_transfer_bytes total_transfer_is_lower_bound
    total_full_bytes estimation_time_seconds snapshots`,
  );
  has(report.snapshots[1], 'name full_size_bytes is_incremental method incremental_size_bytes parent');
  has(
    report.space_check,
    `path total_bytes available_bytes quota_enabled quota_limit_bytes quota_used_bytes effective_available_bytes
    required_with_margin_bytes safety_margin_percent sufficient available_after_bytes source`,
  );
  for (const object of [report, report.space_check, ...report.snapshots]) {
    for (const key of Object.keys(object).filter((each) => each.endsWith('_bytes')))
      expect(object).toHaveProperty(key.replace('_bytes', '_human'));
  }
  expect(report.space_check).toMatchObject({ sufficient: true, safety_margin_percent: 25 });
  expect((await json('estimate', '--fs-checks', 'strict', folder, scratch())).error.code).toBe('NOT_BTRFS');
  expect((await succeed('estimate', '--no-fs-checks', folder, scratch())).snapshot_count).toBe(3);
});

test('no file data is read', async () => {
  const { home, folder, sourceDisk, dest } = makePair();
  sh`head -c 100M /dev/urandom > ${home}/large`;
  snapshot(home, `${folder}/home-20240101-000000`);
  const before = bytesReadFrom(sourceDisk.path);
  expect((await succeed('estimate', folder, dest)).total_transfer_bytes).toBeGreaterThan(100 * 2 ** 20);
  expect(bytesReadFrom(sourceDisk.path) - before).toBeLessThan(2 ** 20);
});

test('a dry run prices the changes that are in no snapshot yet, and does not call that exact', async () => {
  const { home, sourceDisk, dest } = threePending();
  sh`head -c 3M /dev/urandom > ${home}/fresh`;
  const { transfers } = await succeed('--dry-run', P, home, dest);
  expect(transfers.map(({ method }) => method)).toEqual(['exact', 'exact', 'exact', 'temporary-snapshot']);
  expect(transfers[3].stream_bytes / (3 * 2 ** 20)).toBeCloseTo(1, 1);
  expect(transfers[3].target_bytes).toBeGreaterThan(3 * 2 ** 20);
  expect(subvolumesOn(sourceDisk.path)).toHaveLength(4);
});

test("a dry run's temporary snapshots outlast a sweep, and go away after a kill with no further run", async () => {
  const { home, sourceDisk, dest } = makePair();
  sh`cd ${home}; seq 20000 | xargs touch; btrfs -q subvolume create nested`;
  const temporary = () => subvolumesOn(sourceDisk.path).length - 2;
  const { child, finished } = startSnapferry('--dry-run', '--recursive', home, dest);
  await until(() => temporary() === 2);
  child.kill('SIGSTOP');
  expect((await snapferry('sweep', home)).status).toBe(0);
  expect(temporary()).toBe(2);
  child.kill('SIGKILL');
  expect((await finished).status).toBe(137);
  await until(() => temporary() === 0);
});
