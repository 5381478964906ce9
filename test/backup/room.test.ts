import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { makePair, snapshot, subvolumesOn, visible } from '../support/disk.js';
import { bash, sh } from '../support/shell.js';

const P = ['-p', 'home-'];
const MIB = 2 ** 20;
const rawUsed = (path) => Number(/^\s+Used:\s+(\d+)/m.exec(sh`sync -f ${path}; btrfs filesystem usage -b ${path}`)[1]);

test.each([
  [
    'small files',
    'defaults',
    [],
    'cd /; find usr/include -type f | sort | sed -n 1,4000p | tar -T - -cf - | tar -xf - -C "$OLDPWD"',
  ],
  [
    'large files on DUP',
    'defaults',
    ['-d', 'dup'],
    'head -c 50M /dev/urandom > a; cp --reflink a b; truncate -s 1G sparse',
  ],
  ['compressed files', 'compress=zstd', [], 'cp $(g++ -print-prog-name=cc1plus) .'],
])('the space figure for %s is within 10% of the real growth', async (_name, options, mkfs, fill) => {
  const { home, folder, targetDisk, dest } = makePair({ source: { options }, target: { options, mkfs } });
  sh`cd ${home}; eval ${fill}`;
  snapshot(home, `${folder}/home-20240101-000000`);
  const { total_target_bytes } = await succeed('estimate', folder, dest);
  const before = rawUsed(targetDisk.path);
  await succeed('-S', P, home, dest);
  expect(Math.abs(total_target_bytes / (rawUsed(targetDisk.path) - before) - 1)).toBeLessThan(0.1);
});

test('a full target gives exit 4, before the send or during it, and leaves no debris', async () => {
  const { home, folder, targetDisk, dest } = makePair({ target: { size: '200M' } });
  sh`head -c 150M /dev/urandom > ${home}/large`;
  expect(await json(P, home, dest)).toMatchObject({
    status: 4,
    transfers: [],
    error: { code: 'NO_SPACE', message: expect.stringContaining('150') },
  });
  expect(await json('estimate', '--check-space', folder, dest)).toMatchObject({
    status: 4,
    space_check: { sufficient: false, source: 'filesystem' },
  });
  const tried = await json('-S', '--no-check-space', '--checkpoint-bytes', '10M', P, home, dest);
  expect(tried).toMatchObject({
    status: 4,
    error: { code: 'NO_SPACE', message: expect.stringContaining('No space left') },
  });
  expect(subvolumesOn(targetDisk.path)).toEqual([]);
});

const enableSimpleQuotas = (path) =>
  sh`/usr/bin/python3 -c 'import fcntl, os, struct, sys; fcntl.ioctl(os.open(sys.argv[1], 0), 0xC0109428, struct.pack("<QQ", 4, 0))' ${path}`;

test.each([
  ['a referenced limit', 'btrfs qgroup limit 120M 1/1 .', '1/1'],
  ['an exclusive limit', 'btrfs qgroup limit -e 120M 1/1 .', '1/1'],
  [
    "a parent group's limit",
    'btrfs qgroup create 2/1 .; btrfs qgroup assign 1/1 2/1 .; btrfs qgroup limit 900M 1/1 .; btrfs qgroup limit 120M 2/1 .',
    '2/1',
  ],
  ['a simple quota', 'btrfs qgroup limit 120M 1/1 .', '1/1'],
])('%s is told from a full disk', async (name, limit, qgroup) => {
  const { home, folder, targetDisk, dest } = makePair();
  if (name === 'a simple quota') enableSimpleQuotas(targetDisk.path);
  else sh`btrfs quota enable ${targetDisk.path}; btrfs quota rescan -W ${targetDisk.path}`;
  sh`cd ${targetDisk.path}; btrfs qgroup create 1/1 .; eval ${limit}; head -c 5M /dev/urandom > ${home}/small`;
  await succeed('--qgroup', '1/1', P, home, dest);
  sh`head -c 130M /dev/urandom > ${home}/large`;
  const refused = await json('--qgroup', '1/1', P, home, dest);
  expect(refused).toMatchObject({
    status: 4,
    error: { code: 'QUOTA_EXCEEDED', message: expect.stringContaining(`qgroup ${qgroup}`) },
  });
  const { space_check } = await json('estimate', '--check-space', '--qgroup', '1/1', folder, dest);
  expect(space_check).toMatchObject({ quota_enabled: true, quota_limit_bytes: 120 * MIB, source: 'quota' });
  expect(space_check.quota_used_bytes).toBeGreaterThan(5 * MIB);
  expect(await json('-S', '--no-check-space', '--qgroup', '1/1', P, home, dest)).toMatchObject({
    status: 4,
    error: { code: 'QUOTA_EXCEEDED' },
  });
  expect(subvolumesOn(targetDisk.path)).toHaveLength(1);
});

test("checkpoints leave a qgroup's figures sound, and figures that are out of date are counted again", async () => {
  const { home, targetDisk, dest } = makePair();
  const figures = () => sh`btrfs quota rescan -W ${targetDisk.path}; btrfs qgroup show --sync ${targetDisk.path} 2>&1`;
  sh`cd ${targetDisk.path}; btrfs quota enable .; btrfs quota rescan -W .; btrfs qgroup create 1/1 .`;
  sh`head -c 6M /dev/urandom > ${home}/large`;
  await succeed('--qgroup', '1/1', '--checkpoint-bytes', '1M', P, home, dest);
  expect(figures()).toMatch(/^1\/1 +6\./m);
  snapshot(`${dest}/${visible(dest)[0]}`, `${targetDisk.path}/outside`);
  expect(figures()).toContain('inconsistent');
  await succeed('--qgroup', '1/1', P, home, dest);
  expect(figures()).not.toContain('inconsistent');
});

test('quotas are never turned on, and the qgroups of deleted backups are removed', async () => {
  const { home, targetDisk, dest } = makePair();
  expect((await json('--qgroup', '1/1', home, dest)).error.hint).toContain('never turns them on');
  expect((await bash`btrfs qgroup show ${targetDisk.path}`).stderr).toContain('quotas not enabled');
  sh`btrfs quota enable ${targetDisk.path}`;
  for (let run = 0; run < 3; run++) await succeed('-n', 1, '--sync', home, dest);
  expect(sh`btrfs qgroup show ${targetDisk.path} | grep -c ^0/`).toBe('2');
});

test('on a full target, what has expired goes first, and nothing more', async () => {
  const { home, dest } = makePair({ target: { size: '450M' } });
  const rewrite = () => sh`head -c 90M /dev/urandom > ${home}/large`;
  for (let run = 0; run < 2; run++) {
    rewrite();
    await succeed(P, home, dest);
  }
  const [, second] = visible(dest);
  rewrite();
  expect((await json('-n', 2, P, home, dest)).status).toBe(4);
  expect(visible(dest)).toHaveLength(2);
  expect((await succeed('-S', '-n', 1, P, home, dest)).transfers).toMatchObject([{ parent: second }]);
});
