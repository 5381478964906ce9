import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { gptBoard } from '../image/cards.js';
import { awaitDetached, detachOnCleanup, makeDisk, onCleanup, unmountEverywhere } from '../support/disk.js';
import { bash, ROOT, sh, start, until } from '../support/shell.js';

test.each([0, 3])('with-btrfs cleans up and passes on status %s while a child still holds the disk', async (code) => {
  const script = `sleep 600 >"$SNAPFERRY_TEST_BTRFS/log" 2>&1 & echo $! "$SNAPFERRY_TEST_BTRFS"; exit ${code}`;
  const { status, stdout, stderr } = await bash`${ROOT}/scripts/helpers/with-btrfs sh -c ${script}`;
  const [pid, disk] = stdout.trim().split(' ');
  process.kill(Number(pid));
  onCleanup(() => sh`rm -rf ${dirname(disk)}`);
  detachOnCleanup(disk);

  expect({ status, stderr }).toEqual({ status: code, stderr: '' });
  expect(existsSync(dirname(disk))).toBe(false);
  awaitDetached(dirname(disk));
});

test("a test's disk is unmounted once a process that is ending lets go of it", async () => {
  const disk = makeDisk();
  const { finished } = start('sleep', ['0.5'], { cwd: disk.path });
  disk.unmount();
  await finished;
  expect((await bash`mountpoint -q ${disk.path}`).status).not.toBe(0);
});

test("a test's disk is mounted afresh even if another namespace had a copy of the mount", async () => {
  const disk = makeDisk();
  const { finished, output } = start('unshare', ['--mount', 'sh', '-c', 'echo copied; sleep 0.5']);
  await until(() => output.stdout);
  disk.unmount();
  disk.mount('noacl');
  await finished;
  expect(sh`findmnt -no OPTIONS ${disk.path}`).toContain('noacl');
});

test("a card's partition is free at once, even if another namespace goes on that had a copy of the mount", async () => {
  const { root, device } = gptBoard();
  const other = start('unshare', ['--mount', 'sh', '-c', 'echo copied; cat'], { input: null });
  onCleanup(() => {
    other.child.stdin.end();
    return other.finished;
  });
  await until(() => other.output.stdout);
  unmountEverywhere(`${root}/boot`);
  expect(await bash`mount -o ro,noload ${device}p2 ${root}/boot`).toMatchObject({ status: 0, stderr: '' });
});
