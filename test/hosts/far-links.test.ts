import { describe, expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { makePair, onCleanup, scratch, snapshot, subvolumesOn, visible } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { startFarLink, startRelay, startSshd } from '../support/sshd.js';
import { expectBackupOf, expectSameTree } from '../support/tree.js';

const MIB = 2 ** 20;
const NAME = 'home-20240101-000000';
/** One channel then carries 20 MiB a second. */
const ROUND_TRIP_MS = 100;

const joinsIn = ({ stderr }): number => stderr.split('further ssh channel has joined').length - 1;

async function farAway({ size = '96M', disks = {}, sshd = (_pair) => ({}), roundTripMs = ROUND_TRIP_MS } = {}) {
  const pair = makePair(disks);
  sh`head -c ${size} /dev/urandom > ${pair.home}/file`;
  const taken = snapshot(pair.home, `${pair.folder}/${NAME}`);
  const server = await startSshd(scratch(), onCleanup, sshd(pair));
  const relay = await startRelay(await startFarLink(server.port, roundTripMs, onCleanup), onCleanup);
  const url = (path: string): string => server.url(path, relay.port);
  const ssh = ['-v', 'debug', ...server.flags];
  return {
    ...pair,
    server,
    relay,
    taken,
    url,
    ssh,
    flags: [...ssh, '-S', '-p', 'home-', '--no-check-space'],
    ends: (direction) => (direction === 'push' ? [pair.home, url(pair.dest)] : [url(pair.home), pair.dest]),
    expectWhole: () => expectBackupOf(`${pair.dest}/${NAME}`, taken),
  };
}

test('a confined client pushes and restores over several channels of one connection', async () => {
  const sshd = ({ targetDisk }) => ({ forced: `snapferry serve --root ${targetDisk.path} --append-only` });
  const { flags, ssh, ends, url, dest, taken, server, sourceDisk, expectWhole } = await farAway({ sshd });
  const pushed = await succeed(flags, '--verify', ends('push'));
  expectWhole();
  expect([server.servePids().length, server.logins(), pushed.warnings]).toEqual([8, 1, []]);
  const restored = await succeed('restore', ssh, '--no-incremental', url(dest), `${sourceDisk.path}/back`);
  expectSameTree(`${sourceDisk.path}/back`, taken);
  expect([joinsIn(pushed), joinsIn(restored)].map(Boolean)).toEqual([true, true]);
});

test('the channels of one stream serve the next', async () => {
  const { flags, ends, home, folder, dest, server } = await farAway({ size: '64M' });
  sh`head -c 48M /dev/urandom > ${home}/file`;
  const second = snapshot(home, `${folder}/home-20240102-000000`);
  const run = await succeed(flags, ends('push'));
  expectBackupOf(`${dest}/home-20240102-000000`, second);
  expect([server.servePids().length, joinsIn(run) > 0, run.warnings]).toEqual([8, true, []]);
});

test.each([
  ['a near link', { roundTripMs: 0, size: '32M' }, []],
  ['a short stream', { size: '1M' }, []],
  ['a rate limit that one channel reaches', { size: '16M' }, ['--rate-limit', '15M']],
])('%s takes one channel', async (_, setting, more) => {
  const { flags, url, home, dest, server, expectWhole } = await farAway(setting);
  await succeed(flags, more, home, setting.roundTripMs === 0 ? server.url(dest) : url(dest));
  expectWhole();
  expect(server.servePids()).toHaveLength(1);
});

test('a rate limit holds for all channels together', async () => {
  const { flags, ends, expectWhole } = await farAway();
  const run = await succeed(flags, '--rate-limit', '25M', ends('push'));
  expectWhole();
  expect(joinsIn(run)).toBe(1);
  expect(run.transfers[0].seconds).toBeGreaterThan(96 / 25 - 0.2);
});

test.each([1, 3])('an sshd with MaxSessions %i gives what it can, with no second login', async (most) => {
  const { flags, ends, server, expectWhole } = await farAway({
    size: '48M',
    sshd: () => ({ more: `MaxSessions ${most}` }),
  });
  const { warnings } = await succeed(flags, ends('push'));
  expectWhole();
  expect(server.log()).toContain('no more sessions');
  expect([server.servePids().length, server.logins(), warnings]).toEqual([most, 1, []]);
});

test('three targets on one server share the sessions that sshd allows', async () => {
  const { flags, url, home, dest, taken, server } = await farAway({ size: '48M' });
  const places = [1, 2, 3].map((number) => `${dest}${number}`);
  await succeed(flags, home, places.map(url));
  for (const place of places) expectBackupOf(`${place}/${NAME}`, taken);
  expect([server.servePids().length, server.logins()]).toEqual([6, 1]);
});

describe('over several channels', () => {
  test.each([
    ['push', 'falls silent', 'freeze', 'stalled for 4 s'],
    ['pull', 'is cut', 'cut', 'trying again'],
  ])('a %s goes on from its checkpoint after the link %s', async (direction, _, act, warning) => {
    const { flags, ends, relay, targetDisk, expectWhole } = await farAway({ size: '128M' });
    relay.trap = { after: 110 * MIB, act: relay[act] };
    const run = await succeed(flags, '--stall-timeout', 4, ends(direction));
    expectWhole();
    expect(joinsIn({ stderr: run.stderr.split('trying again')[0] })).toBeGreaterThan(0);
    expect(run.warnings).toEqual([expect.stringContaining(warning)]);
    expect(run.transfers[0].resumed_bytes).toBeGreaterThan(60 * MIB);
    expect(subvolumesOn(targetDisk.path)).toEqual([`backups/${NAME}`]);
  });

  test.each(['push', 'pull'])('a %s says that the target is full, at the first attempt', async (direction) => {
    const { flags, ends, dest } = await farAway({ size: '260M', disks: { target: { size: '256M' } } });
    const run = await json(flags, ends(direction));
    expect([run.error.code, run.transfers[0].attempts, visible(dest)]).toEqual(['NO_SPACE', 1, []]);
    expect(joinsIn(run)).toBeGreaterThan(0);
  });
});
