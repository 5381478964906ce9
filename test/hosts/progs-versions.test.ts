import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parseVersion, requireRecentProgs } from '../../src/hosts/progs/version.js';
import { json, succeed } from '../support/cli.js';
import { makePair, onCleanup, scratch, subvolumesOn } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';

/** A far side whose btrfs calls itself `version`. `quirks` are further branches of a `case` on its arguments. */
async function farSide(version: string, quirks = '') {
  const server = await startSshd(scratch(), onCleanup, { serve: false });
  const script = `real=${sh`type -P btrfs`}\ncase "$*" in --version) echo '${version}';; ${quirks}\n*) exec $real "$@";; esac`;
  writeFileSync(`${server.directory}/bin/btrfs`, `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  return server;
}

test.each([
  ['Btrfs Btrfs v0.19', false],
  ['Btrfs v3.17', false],
  ['btrfs-progs v4.0.1', false],
  ['btrfs-progs v4.1', true],
  ['btrfs-progs v4.15.1', true],
  ['btrfs-progs v6.14\n-EXPERIMENTAL -INJECT +LZO CRYPTO=builtin', true],
  ['btrfs-progs v10.0', true],
  ['btrfs-progs (a vendor build)', true],
])('%j is recent enough: %s', (said, isRecent) => {
  const check = expect(() => requireRecentProgs('nas', parseVersion(said)));
  (isRecent ? check.not : check).toThrow();
});

test('an older one is refused before anything is written there, and doctor says so', async () => {
  const { home, dest, targetDisk } = makePair();
  const server = await farSide('Btrfs v3.17');
  const message = expect.stringContaining('has btrfs-progs 3.17, and 4.1 or later is needed');
  expect((await json(server.flags, home, server.url(dest))).error).toMatchObject({ code: 'UNSUPPORTED', message });
  expect(sh`ls -A ${targetDisk.path}`).toBe('');
  const { findings } = await json('doctor', server.flags, home, server.url(dest));
  expect(findings).toContainEqual(expect.objectContaining({ severity: 'error', message }));
});

test('the oldest one takes backups in the top-level subvolume and under a qgroup, and doctor names it', async () => {
  const { home, dest, targetDisk } = makePair();
  sh`btrfs quota enable ${targetDisk.path}; btrfs qgroup create 1/7 ${targetDisk.path}`;
  const quirks = `'subvolume show ${targetDisk.path}') echo "$3 is btrfs root"; exit 1;; *--sync*) exit 129;;`;
  const server = await farSide('btrfs-progs v4.1', quirks);
  await succeed(server.flags, '--qgroup', '1/7', home, server.url(dest));
  expect(subvolumesOn(targetDisk.path)).toHaveLength(1);
  const { findings } = await succeed('doctor', server.flags, home, server.url(dest));
  expect(findings).toContainEqual(
    expect.objectContaining({ severity: 'ok', message: expect.stringContaining('has btrfs-progs 4.1') }),
  );
});

test('4.0 is refused unless its vendor has added what is needed', async () => {
  const { home, dest } = makePair();
  const original = await farSide('btrfs-progs v4.0', `'send --help') echo 'usage: btrfs send [-ve] [-p <parent>]';;`);
  expect((await json(original.flags, home, original.url(dest))).error.code).toBe('UNSUPPORTED');
  const vendors = await farSide('btrfs-progs v4.0');
  expect((await succeed(vendors.flags, home, vendors.url(dest))).stderr).toContain('4.1 is needed');
});

test('6.1 is refused only if it lists no UUIDs', async () => {
  const { home, dest } = makePair();
  const mended = await farSide('btrfs-progs v6.1');
  await succeed(mended.flags, home, mended.url(dest));
  const faulty = await farSide('btrfs-progs v6.1', `'subvolume list'*) $real "$@" | sed -E 's/uuid [^ ]+/uuid -/g';;`);
  expect((await json(faulty.flags, home, faulty.url(dest))).error.message).toContain('6.1.1 or later is needed');
});
