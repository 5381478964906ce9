import { writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import {
  bytesReadFrom,
  flipByteAfter,
  makePair,
  onCleanup,
  scratch,
  settle,
  subvolumesOn,
  visible,
} from '../support/disk.js';
import { BIN, sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { expectBackupOf, mutate } from '../support/tree.js';

const RUN = ['--verify', '-p', 'home-'];
const MIB = 2 ** 20;

async function endsFor(way, { home, dest }) {
  if (way === 'locally') return [home, dest];
  const { flags, url } = await startSshd(scratch(), onCleanup);
  return [...flags, way === 'in a push' ? home : url(home), way === 'in a pull' ? dest : url(dest)];
}

describe.each(['locally', 'in a push', 'in a pull', 'between two hosts'])('%s', (way) => {
  test('sound copies pass, with the streams that were estimated', async () => {
    const pair = makePair({ source: { options: 'compress=zstd' } });
    const ends = await endsFor(way, pair);
    sh`cd ${pair.home}; mkdir in; btrfs -q subvolume create .nested; truncate -s 1T .sparse; seq 3000000 >> .sparse`;
    for (const round of [0, 1, 2]) {
      mutate(`${pair.home}/in`, `verified ${way} ${round}`, 120);
      await succeed('snapshot', '-p', 'home-', pair.home);
    }
    settle(pair.home);
    const { snapshots } = await succeed('estimate', '-p', 'home-', ends);
    const { transfers, warnings } = await succeed('-S', RUN, '--exclude', '.nested', ends);
    expect(warnings).toEqual([]);
    expect(transfers).toMatchObject(snapshots.map(({ stream_bytes }) => ({ stream_bytes, verified: 'files' })));
    expectBackupOf(`${pair.dest}/${transfers[2].snapshot}`, `${pair.folder}/${transfers[2].snapshot}`);
  });

  test('a file that differs is named, and nothing is published', async () => {
    const pair = makePair({ target: { options: 'nodatasum' } });
    const { home, dest, targetDisk } = pair;
    sh`{ echo MARK-OF-DAMAGE; head -c 100K /dev/urandom; } > ${home}/rotten`;
    await succeed(RUN, home, dest);
    flipByteAfter(targetDisk, 'MARK-OF-DAMAGE');
    sh`cd ${home}; echo more | tee -a rotten >> greeting`;
    const ends = await endsFor(way, pair);
    expect(await json(RUN, '--checkpoint-bytes', 1, ends)).toMatchObject({
      status: 5,
      transfers: [{ status: 'failed' }],
      error: { code: 'DAMAGED', message: expect.stringMatching(/discarded:\n {2}'rotten': its content differs$/) },
    });
    expect(subvolumesOn(targetDisk.path)).toHaveLength(1);
    await succeed('-S', '--no-incremental', RUN, ends);
  });
});

test.each([
  ['chmod 600 d/f', "'d/f': its type or mode differs"],
  ['chown 7 d/f', "'d/f': its owner differs"],
  ['truncate -s 3 d/f', "'d/f': its content differs"],
  ['setfattr -n user.extra -v x d/f', "'d/f': its xattrs differ"],
  ['ln d/f elsewhere/f', "'d/f': its hard links differ"],
  ['cp -a d/f copy; ln d/f elsewhere/f; mv copy d/same', "'d/same': its hard links differ"],
  ['ln -sfn other d/link', "'d/link': its link target differs"],
  ['touch d/extra', "'d': its content differs"],
  ['truncate -s 3M d/large', "'d/large': its content differs"],
  ['printf X | dd of=d/large bs=1 seek=4194304 conv=notrunc', "'d/large': its content differs"],
])('a parent in which someone did `%s` is found out', async (change, message) => {
  const { home, folder, dest } = makePair();
  sh`cd ${home}; mkdir d elsewhere; echo content > d/f; ln d/f d/same; ln -s f d/link; head -c 4200000 /dev/zero > d/large`;
  const [{ name }] = (await succeed('snapshot', '-p', 'home-', home)).snapshots;
  // A copy that claims the snapshot's identity, with other files.
  const forged = `${home}/../forged`;
  sh`mkdir ${dest}; btrfs -q subvolume snapshot ${folder}/${name} ${forged}; (cd ${forged}; eval ${change}); sync -f ${home}
    /usr/bin/python3 -c 'import fcntl, os, sys, uuid
fcntl.ioctl(os.open(sys.argv[1], 0), 0xC0C89425, bytearray(uuid.UUID(sys.argv[2]).bytes.ljust(200, bytes(1))))' \
      ${forged} $(btrfs subvolume show ${folder}/${name} | awk '$1 == "UUID:" { print $2 }')
    btrfs property set ${forged} ro true; btrfs -q send ${forged} | ${BIN} receive -q ${dest}; mv ${dest}/forged ${dest}/${name}`;
  sh`cd ${home}; touch -h d d/f d/link; [[ ${change} = truncate*large ]] && touch d/large || truncate -s 4200001 d/large`;
  expect((await json(RUN, home, dest)).error.message).toContain(message);
  expect(visible(dest)).toEqual([name]);
});

test('what was written is read from the disk, and little else is', async () => {
  const { home, dest, targetDisk } = makePair();
  const readBy = async (change) => {
    sh`cd ${home}; eval ${change}`;
    const before = bytesReadFrom(targetDisk.path);
    await succeed(RUN, home, dest);
    return (bytesReadFrom(targetDisk.path) - before) / MIB;
  };
  expect(await readBy('for f in a b c; do head -c 40M /dev/urandom > $f; done')).toBeGreaterThanOrEqual(120);
  expect(await readBy('head -c 10M /dev/urandom | split -b 128K')).toBeGreaterThanOrEqual(10);
  const small = await readBy('dd if=/dev/urandom of=a bs=1M seek=20 count=2 conv=notrunc; chmod 600 b');
  expect(small).toBeGreaterThanOrEqual(2);
  expect(small).toBeLessThan(20);
});

test('an xattr that may be skipped is no difference', async () => {
  const { home, dest } = makePair({ target: { options: 'noacl' } });
  sh`setfacl -m u:7:r ${home}/greeting`;
  const { transfers } = await succeed(RUN, '--skip-xattr', 'system.posix_acl_access', home, dest);
  expect(transfers).toMatchObject([{ verified: 'files', skipped_xattrs: [{ path: 'greeting' }] }]);
});

test('each kind of target says what was checked, also when the config file asks', async () => {
  const { home, dest } = makePair();
  const { flags, url } = await startSshd(scratch(), onCleanup, { serve: false });
  const targets = [dest, `raw://${scratch()}`, url(`${dest}-far`), 'shell://cat > /dev/null'];
  const config = `${scratch()}/config.toml`;
  const tables = targets.map((path) => `[[volumes.targets]]\npath = "${path}"\n`).join('');
  writeFileSync(config, `[global]\nverify = true\n[[volumes]]\npath = "${home}"\n${tables}`);
  const { transfers, warnings } = await succeed('run', '-c', config, flags);
  expect(transfers.map(({ verified }) => verified)).toEqual(['files', 'stored-bytes', 'stream', 'stream']);
  expect(warnings).toEqual(targets.slice(1).map((path) => expect.stringContaining(`limited at '${path}'`)));
  const pulled = await succeed(RUN, flags, url(home), `${dest}-pulled`);
  expect(pulled).toMatchObject({ transfers: [{ verified: 'stream' }], warnings: [expect.stringContaining('limited')] });
});

test('an archive whose part is damaged once stored is not published', async () => {
  const { home } = makePair();
  const [store, bin] = [scratch(), scratch()];
  sh`head -c 200K /dev/urandom > ${home}/large`;
  const spoil = `for part in ${store}/.snapferry/*.part-0; do [ ! -s $part ] || echo rot | dd of=$part conv=notrunc status=none; done`;
  writeFileSync(`${bin}/zstd`, `#!/bin/sh\n${spoil}\nexec /usr/bin/zstd "$@"\n`, { mode: 0o755 });
  const env = { PATH: `${bin}:${process.env.PATH}` };
  expect(await json(RUN, '--part-size', '64K', home, `raw://${store}`, { env })).toMatchObject({
    status: 5,
    error: { message: expect.stringContaining('part-0') },
  });
  expect(visible(store)).toEqual([]);
});
