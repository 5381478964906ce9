import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { json, startSnapferry, succeed } from '../support/cli.js';
import { makePair, onCleanup, scratch, settle, snapshot, subvolumesOn, visible } from '../support/disk.js';
import { sh, until } from '../support/shell.js';
import { startRelay, startSshd } from '../support/sshd.js';
import { expectBackupOf, mutate } from '../support/tree.js';

const MIB = 2 ** 20;
const NAME = 'home-20240101-000000';
const RUN = ['-S', '-p', 'home-', '--no-check-space'];

function largeSnapshot(options = {}) {
  const pair = makePair(options);
  mutate(pair.home, 'resume', 150, '--no-preallocation');
  sh`cd ${pair.home}; mkdir -p z/y; for n in $(seq 48); do head -c 1M /dev/urandom > z/y/$n; done; cp --reflink z/y/1 z/copy`;
  snapshot(pair.home, `${pair.folder}/${NAME}`);
  settle(pair.home);
  const expectWhole = () => {
    expectBackupOf(`${pair.dest}/${NAME}`, `${pair.folder}/${NAME}`);
    expect(subvolumesOn(pair.targetDisk.path)).toEqual([`backups/${NAME}`]);
  };
  const checkpoints = () =>
    (existsSync(`${pair.dest}/.snapferry`) ? readdirSync(`${pair.dest}/.snapferry`) : []).filter((name) =>
      name.startsWith('checkpoint'),
    );
  return { ...pair, expectWhole, checkpoints };
}

async function throughRelay(serve = true) {
  const server = await startSshd(scratch(), onCleanup, { serve });
  const relay = await startRelay(server.port, onCleanup);
  return {
    server,
    relay,
    flags: [...RUN, ...server.flags, '--compress', 'none'],
    url: (path) => server.url(path, relay.port),
  };
}

/** Points between 12 and 44 MiB. */
const seededPoint = (seed: number) => Math.floor((12 + ((seed * 0.618034) % 1) * 32) * MIB);

describe.each(['push', 'pull'])('%s', (direction) => {
  const ends = (url, { home, dest }) => (direction === 'push' ? [home, url(dest)] : [url(home), dest]);

  test.each([1, 2])('after a cut at point %i, under a twentieth of what had arrived is sent again', async (seed) => {
    const pair = largeSnapshot();
    const { relay, flags, url } = await throughRelay();
    // What has passed the relay must get time to arrive: ssh drops up to 2 MiB that it still holds at a cut.
    const drainAndCut = () => {
      relay.freeze();
      setTimeout(relay.cut, 3000);
    };
    relay.trap = { after: seededPoint(seed), act: drainAndCut };
    const [transfer] = (await succeed(flags, '--rate-limit', '25M', ends(url, pair))).transfers;
    pair.expectWhole();
    expect(transfer.attempts).toBe(2);
    expect(transfer.resumed_bytes).toBeGreaterThan(seededPoint(seed) * 0.95);
    expect(transfer.stream_bytes).toBe(Number(sh`btrfs -q send --compressed-data ${pair.folder}/${NAME} | wc -c`));
    expect(relay.bytes).toBeLessThan(transfer.stream_bytes + seededPoint(seed) * 0.05);
  });

  test.each([
    ['the client', 'SIGKILL', 3],
    ['the server', 'SIGKILL', 4],
    ['the client', 'SIGTERM', 5],
    ['the server', 'SIGTERM', 6],
  ])('when %s gets %s, the transfer goes on from a checkpoint', async (side, signal, seed) => {
    const pair = largeSnapshot();
    const { server, relay, flags, url } = await throughRelay();
    const args = [flags, '--rate-limit', '40M', '--checkpoint-bytes', '2M', '--retries', 0, ends(url, pair)];
    const first = startSnapferry(...args);
    const strike = async () => {
      relay.freeze();
      await until(() => pair.checkpoints().length > 0);
      for (const pid of side === 'the client' ? [first.child.pid] : server.servePids()) process.kill(pid, signal);
      relay.thaw();
    };
    relay.trap = { after: seededPoint(seed) / 2, act: strike };
    expect((await first.finished).status).not.toBe(0);
    expect(visible(pair.dest)).toEqual([]);
    expect((await succeed('--wait', ...args)).transfers[0].resumed_bytes).toBeGreaterThan(MIB);
    pair.expectWhole();
  });

  test('with only btrfs-progs, a cut leaves nothing visible and the retry starts over', async () => {
    const pair = largeSnapshot();
    const { relay, flags, url } = await throughRelay(false);
    relay.trap = { after: seededPoint(7), act: relay.cut };
    expect((await succeed(flags, ends(url, pair))).transfers[0].attempts).toBe(2);
    expectBackupOf(`${pair.dest}/${NAME}`, `${pair.folder}/${NAME}`, '--no-holes');
    expect(subvolumesOn(pair.targetDisk.path)).toHaveLength(1);
  });

  test('a slow link has no time limit, but a silent one is given up', async () => {
    const pair = largeSnapshot();
    const { relay, flags, url } = await throughRelay();
    relay.trap = { after: 20 * MIB, act: relay.freeze };
    const { transfers, warnings } = await succeed(flags, '--stall-timeout', 3, '--rate-limit', '6M', ends(url, pair));
    expect(warnings).toEqual([expect.stringContaining('stalled for 3 s')]);
    expect(transfers[0].resumed_bytes).toBeGreaterThan(10 * MIB);
  });
});

describe('locally', () => {
  async function interrupt(pair, signal) {
    const run = startSnapferry(RUN, '--rate-limit', '10M', '--checkpoint-bytes', '3M', pair.home, pair.dest);
    await until(() => pair.checkpoints().length > 0);
    run.child.kill(signal);
    if (signal !== 'SIGSTOP') await run.finished;
    return run;
  }

  test('after a power cut, the next run goes on from the last checkpoint', async () => {
    const pair = largeSnapshot({ target: { size: '300M', options: 'commit=300' } });
    const run = await interrupt(pair, 'SIGSTOP');
    // A checkpoint's name shows before its commit ends.
    await until(() => sh`cat /proc/${run.child.pid}/task/*/stat | cut -d' ' -f3 | sort -u` === 'T');
    sh`cp ${pair.targetDisk.image} ${pair.targetDisk.image}.cut`;
    run.child.kill('SIGKILL');
    await run.finished;
    pair.targetDisk.unmount();
    sh`mv ${pair.targetDisk.image}.cut ${pair.targetDisk.image}`;
    pair.targetDisk.mount();
    expect((await succeed(RUN, pair.home, pair.dest)).transfers[0].resumed_bytes).toBeGreaterThan(2 * MIB);
    pair.expectWhole();
  });

  test('if the stream has changed, it starts over', async () => {
    const pair = largeSnapshot();
    await interrupt(pair, 'SIGTERM');
    const { transfers, warnings } = await succeed(RUN, pair.home, pair.dest, {
      env: { SNAPFERRY_STREAM_VERSION: '1' },
    });
    expect([transfers[0].resumed_bytes, warnings]).toEqual([0, [expect.stringContaining('starting over')]]);
    pair.expectWhole();
  });

  test("a checkpoint whose snapshot is gone is removed, but not by another series' run", async () => {
    const pair = largeSnapshot();
    await interrupt(pair, 'SIGTERM');
    await succeed('-p', 'other-', pair.home, pair.dest);
    expect(pair.checkpoints()).toHaveLength(1);
    sh`btrfs -q subvolume delete ${pair.folder}/${NAME}`;
    expect((await json(RUN, pair.home, pair.dest)).status).toBe(0);
    expect(pair.checkpoints()).toEqual([]);
  });
});

test('a backup whose confirmation was lost keeps the record of its flags', async () => {
  const { home, dest } = makePair();
  const { flags, url, directory } = await startSshd(scratch(), onCleanup, { serve: false });
  sh`chattr +d ${home}/greeting`;
  // To ssh's caller, this status is a lost link.
  const publishAndHangUp = `${sh`command -v btrfs`} "$@" || exit; [ "$1 $2" != "subvolume snapshot" ] || exit 255`;
  writeFileSync(`${directory}/bin/btrfs`, `#!/bin/sh\n${publishAndHangUp}\n`, { mode: 0o755 });
  expect((await json(flags, '--retries', 0, '-n', 2, home, url(dest))).error.code).toBe('LINK_LOST');
  expect(visible(dest)).toHaveLength(1);
  expect(readdirSync(`${dest}/.snapferry`)).toContainEqual(expect.stringMatching(/\.flags\.json$/));
});
