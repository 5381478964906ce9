import { writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { bestFormat } from '../../src/hosts/host.js';
import { checked, OPERATIONS } from '../../src/hosts/serve/protocol.js';
import { json, succeed } from '../support/cli.js';
import { makeDisk, makePair, mount, onCleanup, scratch, subvolumesOn, visible } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { freePort, startRelay, startSshd } from '../support/sshd.js';
import { expectBackupOf, mutate, SILENT_FAULTS } from '../support/tree.js';

const P = ['-p', 'home-'];
const sshd = (options = {}) => startSshd(scratch(), onCleanup, options);

describe.each([
  ['under serve', true],
  ['with only btrfs-progs', false],
])('%s', (mode, serve) => {
  const DIRECTIONS = [
    ['push', false, true],
    ['pull', true, false],
    ['remote to remote', true, true],
  ];

  test.each(DIRECTIONS)(
    '%s: random histories arrive identical, at awkward paths',
    async (name, remoteSource, remoteTarget) => {
      const { sourceDisk, targetDisk } = makePair({ source: { options: 'compress=zstd' } });
      const awkward = `-it's a "$HOME" \`id\`; *!`;
      const [home, dest] = [`${sourceDisk.path}/${awkward}`, `${targetDisk.path}/${awkward}`];
      sh`btrfs -q subvolume create ${home}`;
      const server = await sshd({ serve });
      const ends = [remoteSource ? server.url(home) : home, remoteTarget ? server.url(dest) : dest];
      for (let round = 0; round < 4; round++) {
        // From btrfs send, preallocated ranges come as zeros in an incremental.
        mutate(home, `${mode} ${name} ${round}`, 150, ...(remoteSource && !serve ? ['--no-preallocation'] : []));
        const { transfers, warnings } = await succeed(
          server.flags,
          `--snapshot-prefix=${awkward}`,
          '-N',
          1,
          '-n',
          2,
          ends,
        );
        expect([transfers[0].parent === null, warnings]).toEqual([round === 0, []]);
        // btrfs receive fills a hole's last, partial block.
        const flags = remoteTarget && !serve ? ['--no-holes'] : [];
        expectBackupOf(`${dest}/${transfers[0].snapshot}`, `${home}/.snapshots/${transfers[0].snapshot}`, ...flags);
      }
      expect(server.logins()).toBe(4);
      expect([visible(`${home}/.snapshots`).length, subvolumesOn(targetDisk.path).length]).toEqual([1, 2]);
      expect((await succeed('list', server.flags, ends)).locations.map(({ items }) => items.length)).toEqual([1, 2]);
    },
  );

  test('a file that is longer than its compressed inline extent keeps its size in a pull and a restore', async () => {
    const { home, folder, dest, sourceDisk, targetDisk } = makePair({ source: { options: 'compress-force=zstd' } });
    const server = await sshd({ serve });
    sh`cd ${home}; seq -f 'same %g' 200 > file; sync -f .; fallocate -l 4096 file`;
    const [{ snapshot }] = (await succeed(server.flags, P, server.url(home), dest)).transfers;
    expectBackupOf(`${dest}/${snapshot}`, `${folder}/${snapshot}`);
    // The source's snapshots serve as backups here, since only they hold such an extent.
    await succeed('restore', '--no-incremental', server.flags, server.url(folder), `${targetDisk.path}/restored`);
    sh`cmp ${targetDisk.path}/restored/file ${sourceDisk.path}/home/file`;
  });

  test.each(DIRECTIONS.filter(([, , remoteTarget]) => remoteTarget))(
    "%s: btrfs receive's silent faults do not occur",
    async (_name, remoteSource) => {
      const { home, folder, dest } = makePair();
      const server = await sshd({ serve });
      sh`cd ${home}; mkdir one two`;
      for (const step of ['first', 'second']) {
        // The last fault needs the root; the others get a folder each.
        for (const [index, fault] of SILENT_FAULTS.entries())
          sh`cd ${home}/${['one', 'two', '.'][index]}; eval ${fault[step]}`;
        const [{ snapshot }] = (
          await succeed(server.flags, P, remoteSource ? server.url(home) : home, server.url(dest))
        ).transfers;
        expectBackupOf(`${dest}/${snapshot}`, `${folder}/${snapshot}`);
      }
    },
  );

  test.each([
    ['the top-level subvolume', 'mkdir -p shares/backups'],
    ['another subvolume', 'btrfs -q subvolume create shares; mkdir shares/backups'],
    ['a folder of subvolumes', 'mkdir -p shares/backups; btrfs -q subvolume create shares/backups/laptop'],
  ])('incrementals arrive through a bind mount of a plain directory in %s', async (_name, prepare) => {
    const { home, folder, targetDisk } = makePair();
    const bound = `${scratch()}/an export`;
    sh`cd ${targetDisk.path}; eval ${prepare}; head -c 100K /dev/urandom > ${home}/0`;
    mount(`${targetDisk.path}/shares/backups`, bound, 'bind');
    const server = await sshd({ serve });
    for (const round of [0, 1, 2]) {
      sh`cd ${home}; cp --reflink ${round} ${round + 1}; head -c 9K /dev/urandom > new; cp --reflink new copy`;
      const { transfers, warnings } = await succeed(server.flags, P, home, server.url(`${bound}/laptop`));
      expect([transfers[0].parent === null, warnings]).toEqual([round === 0, []]);
      expectBackupOf(`${bound}/laptop/${transfers[0].snapshot}`, `${folder}/${transfers[0].snapshot}`);
    }
    expect(sh`ls -A ${bound}/laptop/.snapferry`).not.toContain('unfinished');
  });

  test("an xattr that is too large for the target's nodes is no full disk, and can be skipped", async () => {
    const { home, dest, targetDisk } = makePair({ source: { mkfs: ['--nodesize', '65536'] } });
    const server = await sshd({ serve });
    const run = (...flags) => json(server.flags, P, flags, home, server.url(dest));
    const set = (size) => sh`setfattr -n user.fork -v ${'x'.repeat(size)} ${home}/greeting`;
    set(16_219);
    expect((await run()).status).toBe(0);
    set(16_220);
    expect(await run()).toMatchObject({
      status: 1,
      error: { code: 'XATTR_REJECTED', message: expect.stringContaining('16220 bytes do not fit') },
    });
    expect(subvolumesOn(targetDisk.path)).toHaveLength(1);
    const [{ snapshot, skipped_xattrs }] = (await run('-S', '--skip-xattr', 'user.fork')).transfers;
    expect(skipped_xattrs).toEqual([{ path: 'greeting', name: 'user.fork' }]);
    expect(sh`getfattr -d ${dest}/${snapshot}/greeting`).toBe('');
  });

  test('estimate, dry run, zstd on the wire, and one read for several targets', async () => {
    const { home, sourceDisk, targetDisk, dest } = makePair();
    const server = await sshd({ serve });
    const relay = await startRelay(server.port, onCleanup);
    const source = server.url(home, relay.port);
    sh`head -c 4M /dev/urandom > ${home}/random; seq 1000000 > ${home}/text`;
    expect(
      (await succeed('--dry-run', server.flags, source, server.url(dest))).transfers[0].target_bytes,
    ).toBeGreaterThan(10e6);
    expect(subvolumesOn(sourceDisk.path)).toEqual(['home']);
    await succeed('snapshot', server.flags, source);
    const estimate = await succeed('estimate', '--check-space', server.flags, source, server.url(dest));
    relay.bytes = 0;
    const { transfers } = await succeed('-S', server.flags, source, dest, `${targetDisk.path}/second`);
    expect(estimate.snapshots).toMatchObject([{ stream_bytes: transfers[0].stream_bytes, method: 'exact' }]);
    expect(relay.bytes).toBeLessThan(8e6);
    const pushed = async (...flags) =>
      (await succeed('-I', '-n', 1, flags, server.flags, home, server.url(`${dest}2`))).transfers[0];
    expect((await pushed()).wire_bytes).toBeLessThan(8e6);
    expect((await pushed('--compress', 'none')).wire_bytes).toBeGreaterThan(10e6);
  });

  test.each(serve ? ['ALL'] : ['ALL', '/usr/bin/btrfs, /bin/btrfs'])(
    'a user with tcsh and a banner works through sudo for %s',
    async (sudo) => {
      const { home, folder, sourceDisk, targetDisk, dest } = makePair();
      sh`mkdir ${dest} ${folder}; chown 4321 ${dest} ${folder}`;
      const server = await sshd({ serve, sudo, disks: [sourceDisk.path, targetDisk.path] });
      for (let run = 0; run < 2; run++) await succeed(server.flags, '-n', 1, server.url(home), server.url(dest));
      expectBackupOf(`${dest}/${visible(dest)[0]}`, `${folder}/${visible(folder)[1]}`);
      expect(subvolumesOn(targetDisk.path)).toHaveLength(1);
    },
  );

  test("the far side's message reaches the user, and nothing is left there", async () => {
    const { home, targetDisk, dest } = makePair({ target: { size: '20M', mkfs: ['--mixed'] } });
    const server = await sshd({ serve });
    sh`head -c 80M /dev/urandom > ${home}/large`;
    expect((await json(server.flags, home, server.url(dest))).status).toBe(4);
    const { status, error } = await json('-S', '--no-check-space', server.flags, home, server.url(dest));
    expect({ status, message: error.message }).toEqual({
      status: 4,
      message: expect.stringContaining('No space left on device'),
    });
    expect(subvolumesOn(targetDisk.path)).toEqual([]);
    expect((await json('-S', server.flags, home, server.url(scratch()))).error.code).toBe('NOT_BTRFS');
  });

  test('listing 1,000 backups takes no more round trips than listing one', async () => {
    const { path } = makeDisk();
    const server = await sshd({ serve });
    const relay = await startRelay(server.port, onCleanup);
    const turnsFor = async (from, to) => {
      sh`for n in $(seq ${from} ${to}); do echo ${path}/home-20240101-000000_$n; done | /usr/bin/python3 -c 'import fcntl, os, sys
for line in sys.stdin:
    folder, name = os.path.split(line.strip())
    fd = os.open(folder, 0)
    fcntl.ioctl(fd, 0x5000940E, bytearray(bytes(8) + name.encode().ljust(4088, bytes(1))))
    os.close(fd)'`;
      relay.turns = 0;
      expect((await succeed('list', server.flags, server.url(path, relay.port))).locations[0].items).toHaveLength(to);
      return relay.turns;
    };
    const few = await turnsFor(1, 1);
    // A longer answer needs a few more of ssh's own window adjustments.
    expect(await turnsFor(2, 1000)).toBeLessThan(few + 20);
  });
});

test('an unknown host key is refused, and an unreachable host stops no other target', async () => {
  const { home, dest } = makePair();
  const server = await sshd();
  writeFileSync(`${server.directory}/known`, '');
  expect((await json(server.flags, home, server.url(dest))).error).toMatchObject({
    code: 'FORBIDDEN',
    message: expect.stringContaining('host key'),
  });
  expect(await json(server.flags, '--retries', 0, home, server.url('/x', await freePort()), dest)).toMatchObject({
    status: 3,
    errors: [{ code: 'LINK_LOST' }],
  });
});

test("ssh's own options apply, such as a jump host", async () => {
  const { home, dest } = makePair();
  const server = await sshd();
  const jump = `ProxyCommand=ssh -i ${server.directory}/key ${server.options.map((each) => `-o ${each}`).join(' ')} -p ${server.port} -W %h:%p 127.0.0.1`;
  await succeed(server.flags, '--ssh-opt', jump, home, server.url(dest));
  expect([server.logins(), visible(dest).length]).toEqual([2, 1]);
});

test('a server that does not say that it corrects streams is not asked for compressed data', () => {
  const said = { hostname: 'nas', sendVersion: 2, receiveVersion: 2, native: true, mayWrite: true, mayDelete: true };
  const info = checked(OPERATIONS.info.result, said, 'the reply');
  expect([bestFormat(info), info.verifies]).toEqual([{ version: 2, compressed: false }, false]);
});
