import { constants } from 'node:os';
import { expect, test } from 'vitest';
import { networkErrnoIn } from '../../src/base/unreachable.js';
import { json } from '../support/cli.js';
import { detachOnCleanup, makePair, onCleanup, scratch } from '../support/disk.js';
import { volume, writeConfig } from '../support/setups.js';
import { start, until } from '../support/shell.js';

const OFFLINE = { under: ['unshare', '--net'] };
const EHOSTDOWN = 112;

const configOf = (home: string, target: string, optional: boolean): string[] => [
  '-c',
  writeConfig(`[global]\nretries = 0\n${volume(home, [`path = ${JSON.stringify(target)}\noptional = ${optional}`])}`),
];

const SKIPPED = { status: 0, errors: [], warnings: [expect.stringContaining('skipping the optional target')] };

// Answers the kernel's greeting, and every later request with one error.
const FAILING_FILESYSTEM = `import os, struct, subprocess, sys
where, kind, errno = sys.argv[1:]
fd = os.open('/dev/fuse', os.O_RDWR)
options = f'fd={fd},rootmode=40000,user_id=0,group_id=0'
subprocess.run(['mount', '-i', '-t', kind, '-o', options, 'server', where], pass_fds=[fd], check=True)
print('mounted', flush=True)
while True:
    _, opcode, unique = struct.unpack_from('IIQ', os.read(fd, 1 << 20))
    body = struct.pack('II', 7, 31).ljust(64, bytes(1)) if opcode == 26 else b''
    os.write(fd, struct.pack('IiQ', 16 + len(body), 0 if body else -int(errno), unique) + body)`;

async function mountFailing(type: string, errno: number): Promise<string> {
  const where = scratch();
  const server = start('/usr/bin/python3', ['-c', FAILING_FILESYSTEM, where, type, String(errno)]);
  detachOnCleanup(where);
  onCleanup(() => start('umount', ['--lazy', where]).finished.then(() => server.child.kill()));
  await until(() => server.output.stdout, 'the filesystem');
  return where;
}

test.each([
  'ssh://127.0.0.1/backups',
  'raw+ssh://nas.invalid/backups',
  "shell://ssh -o BatchMode=yes 127.0.0.1 'cat > backup'",
])('with no network, %s is skipped only if it is optional', async (target) => {
  const { home } = makePair();
  expect(await json('run', configOf(home, target, true), OFFLINE)).toMatchObject(SKIPPED);
  const { volumes } = await json('status', configOf(home, target, true), OFFLINE);
  expect(volumes[0].targets[0]).toMatchObject({ last_success: null, newest: null });
  expect((await json('run', configOf(home, target, false), OFFLINE)).status).toBe(1);
});

test('an optional command that fails for another reason is a failure', async () => {
  const { home } = makePair();
  const target = 'shell://echo Connection refused for guests; echo no such folder; exit 1';
  expect((await json('run', configOf(home, target, true))).error.code).toBe('COMMAND_FAILED');
});

test.each([['EHOSTDOWN', EHOSTDOWN], ...['ENOTCONN', 'ESTALE', 'EIO'].map((name) => [name, constants.errno[name]])])(
  'an optional target on a network filesystem that gives %s is skipped',
  async (_, errno) => {
    const { home } = makePair();
    const target = `raw://${await mountFailing('fuse.sshfs', errno)}/backups`;
    for (const command of ['run', 'verify']) {
      const { errors = [], stores = [], warnings } = await json(command, configOf(home, target, true));
      expect([errors, stores, warnings]).toEqual([[], [], SKIPPED.warnings]);
    }
  },
);

test('EIO from a disk of this machine is a failure', async () => {
  const { home } = makePair();
  const target = `raw://${await mountFailing('fuse.exfat', constants.errno.EIO)}/backups`;
  expect((await json('run', configOf(home, target, true))).status).toBe(1);
});

test.each([
  ['curl: (6) Could not resolve host: nas', 'EHOSTUNREACH'],
  ["curl: (7) Failed to connect to nas port 443 after 0 ms: Couldn't connect to server\nupload failed", 'EHOSTUNREACH'],
  [
    'nc: connect to nas port 9 (tcp) failed: No route to host\nzstd: error 70 : Write error : Broken pipe',
    'EHOSTUNREACH',
  ],
  ['curl: (22) The requested URL returned error: 403', undefined],
  ["cp: cannot create regular file '/host is down/x': Permission denied", undefined],
])('%j stands for %s', (stderr, errno) => {
  expect(networkErrnoIn(stderr)).toBe(errno);
});
