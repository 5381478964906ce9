import { closeSync, readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openDirectory } from '../../src/base/files.js';
import { flush } from '../../src/native/subvolumes.js';
import { json, succeed } from '../support/cli.js';
import {
  flipByteAfter,
  makeDisk,
  makePair,
  mount,
  onCleanup,
  scratch,
  snapshot,
  subvolumesOn,
  visible,
} from '../support/disk.js';
import { BIN, bash, sh } from '../support/shell.js';
import { expectBackupOf } from '../support/tree.js';

const P = ['-p', 'home-'];

test('the source can be a symlink, a bind mount or a subvol= mount, with spaces in every path', async () => {
  const { home, sourceDisk, targetDisk } = makePair();
  const base = scratch();
  sh`ln -s ${home} ${base}/'a link'`;
  mount(home, `${base}/a bind`, 'bind');
  mount(sh`findmnt -no SOURCE ${sourceDisk.path}`, `${base}/a subvol`, 'subvol=home');
  for (const source of ['a link', 'a bind', 'a subvol']) {
    const dest = `${targetDisk.path}/to ${source}`;
    await succeed(`${base}/${source}`, dest);
    const [{ snapshot: name, parent }] = (await succeed(`${base}/${source}`, dest)).transfers;
    expect(parent).not.toBeNull();
    expectBackupOf(`${dest}/${name}`, `${home}/.snapshots/${name}`);
  }
});

test('a plain directory as the source, or a target that is not btrfs, is named with the way out', async () => {
  const { home, dest } = makePair();
  const plain = scratch();
  sh`mkdir -p ${home}/a/b`;
  expect((await json(`${home}/a/b`, dest)).error).toMatchObject({
    code: 'NOT_A_SUBVOLUME',
    hint: expect.stringContaining(`'${home}'`),
  });
  expect((await json(home, plain)).error).toMatchObject({
    code: 'NOT_BTRFS',
    hint: expect.stringContaining(`raw://${plain}`),
  });
  expect((await json(plain, dest)).error.code).toBe('NOT_BTRFS');
  expect(readdirSync(plain)).toEqual([]);
});

test('nested subvolumes are named on every run until they are excluded', async () => {
  const { home, dest } = makePair();
  sh`mkdir ${home}/a; btrfs -q subvolume create ${home}/a/vm; btrfs -q subvolume create ${home}/.snapshots`;
  for (let run = 0; run < 2; run++)
    expect((await succeed(home, dest)).warnings).toEqual([expect.stringMatching(/leave out: 'a\/vm'\. /)]);
  expect((await succeed('--exclude', '*/vm', home, dest)).warnings).toEqual([]);
});

test('a writable source with a received UUID is refused, and the printed repair works', async () => {
  const { home, sourceDisk, dest } = makePair();
  const restored = `${sourceDisk.path}/in/one`;
  sh`mkdir ${sourceDisk.path}/in; btrfs -q send ${snapshot(home, `${sourceDisk.path}/one`)} | btrfs -q receive ${sourceDisk.path}/in`;
  // The bare ioctl keeps the UUID, as btrfs-progs did before 5.14.2.
  sh`/usr/bin/python3 -c 'import fcntl, os, sys; fcntl.ioctl(os.open(sys.argv[1], 0), 0x4008941a, bytes(8))' ${restored}`;
  const { error } = await json(restored, dest);
  expect(error.code).toBe('SOURCE_RECEIVED');
  sh`eval ${/btrfs property.*/.exec(error.hint)[0]}`;
  await succeed(restored, dest);
});

test('an incremental that cannot be applied is tried on another parent, then in full', async () => {
  const { home, folder, targetDisk, dest } = makePair();
  const sent = [];
  for (let run = 0; run < 2; run++) sent.push((await succeed(P, home, dest)).transfers[0].snapshot);
  // Each backup is replaced by one with the right identity and none of the files.
  for (const name of sent) sh`btrfs -q subvolume delete ${dest}/${name}`;
  for (const name of sent) {
    sh`btrfs -q send ${folder}/${name} > ${dest}/stream; /usr/bin/python3 -c 'import struct, sys
stream = open(sys.argv[1], "rb").read()
sys.stdout.buffer.write(stream[:27 + struct.unpack_from("<I", stream, 17)[0]] + stream[-10:])' ${dest}/stream | btrfs -q receive ${dest}`;
  }
  sh`echo more >> ${home}/greeting`;
  const { transfers, warnings } = await succeed(P, home, dest);
  expect(warnings).toEqual([
    expect.stringContaining(`trying the parent ${sent[0]}`),
    expect.stringContaining('sending it in full'),
  ]);
  expectBackupOf(`${dest}/${transfers[0].snapshot}`, `${folder}/${transfers[0].snapshot}`);
  expect(subvolumesOn(targetDisk.path)).toHaveLength(3);
});

test('an xattr that the target rejects fails the backup, unless it may be skipped, which is recorded', async () => {
  const { home, dest } = makePair({ target: { options: 'noacl' } });
  sh`setfacl -m u:7:r ${home}/greeting`;
  const { error } = await json(home, dest);
  expect(error.message).toMatch(/'system.posix_acl_access' on 'greeting'/);
  expect(visible(dest)).toEqual([]);
  const [transfer] = (await succeed('-S', '--skip-xattr', 'system.posix_acl_access', home, dest)).transfers;
  expect(transfer.skipped_xattrs).toEqual([{ path: 'greeting', name: 'system.posix_acl_access' }]);
  expect(JSON.parse(sh`cat ${dest}/.snapferry/*.skipped-xattrs.json`)).toMatchObject({ version: 1, count: 1 });
});

test('an active swap file is named, and other jobs go on', async () => {
  const { home, sourceDisk, dest } = makePair();
  const [swap, other] = [`${home}/swap file`, `${sourceDisk.path}/other`];
  sh`btrfs -q subvolume create ${other}; touch ${swap}; chattr +C ${swap}; chmod 600 ${swap}; fallocate -l 8M ${swap}; mkswap -q ${swap}; swapon ${swap}`;
  onCleanup(() => sh`swapoff ${swap}`);
  const report = await json(home, dest, ':', other, dest);
  expect(report).toMatchObject({
    status: 3,
    errors: [{ code: 'SWAP_FILE', message: expect.stringContaining(swap) }],
    transfers: [{ source: other }],
  });
});

test('a send that deduplication gets in the way of is tried again', async () => {
  const { home, folder, sourceDisk, dest } = makePair();
  const [name, twin] = ['home-20200101-000000', `${sourceDisk.path}/twin`];
  // Many small extents make each deduplication take long.
  sh`/usr/bin/python3 -c 'import os, sys
for path in sys.argv[1:]:
    fd = os.open(path, os.O_CREAT | os.O_WRONLY)
    for block in range(1, 4096, 2):
        os.pwrite(fd, b"x" * 4096, block * 4096)' ${twin} ${home}/copy`;
  snapshot(home, `${folder}/${name}`);
  // Deduplicates into the snapshot without a pause, until the run says anything.
  const runMeanwhile =
    () => bash`rm -rf ${dest}; /usr/bin/python3 -c 'import fcntl, os, struct, subprocess, sys, threading
twin, copy, spoke = os.open(sys.argv[1], 0), os.open(sys.argv[2], 0), threading.Event()
def deduplicate():
    while not spoke.is_set():
        fcntl.ioctl(twin, 0xC0189436, struct.pack("<QQHHIqQQiI", 0, 1 << 24, 1, 0, 0, copy, 0, 0, 0, 0))
threading.Thread(target=deduplicate).start()
run = subprocess.Popen(sys.argv[3:], stderr=subprocess.PIPE, text=True)
for line in run.stderr:
    spoke.set()
    sys.stderr.write(line)
spoke.set()
sys.exit(run.wait())' ${[twin, `${folder}/${name}/copy`, BIN, '-S', '--no-check-space', ...P, home, dest]}`;
  let result = await runMeanwhile();
  for (let round = 0; round < 40 && !result.stderr.includes('trying again'); round++) {
    sh`btrfs -q subvolume delete ${dest}/${name}`;
    result = await runMeanwhile();
  }
  expect(result).toMatchObject({ status: 0, stderr: expect.stringContaining('trying again') });
  expectBackupOf(`${dest}/${name}`, `${folder}/${name}`);
});

test('a file with an unreadable block is named', async () => {
  const { home, sourceDisk, dest } = makePair({ source: { size: '200M' } });
  sh`mkdir ${home}/d; { echo A-UNIQUE-MARK; head -c 100K /dev/urandom; } > ${home}/d/rotten`;
  flipByteAfter(sourceDisk, 'A-UNIQUE-MARK');
  expect((await json(home, dest)).error).toMatchObject({
    code: 'UNREADABLE',
    message: expect.stringContaining("'d/rotten'"),
  });
  expect(visible(dest)).toEqual([]);
});

test("a foreign subvolume with the backup's name is reported and left alone", async () => {
  const { home, folder, dest } = makePair();
  for (const name of ['home-20200101-000000', 'home-20200102-000000']) snapshot(home, `${folder}/${name}`);
  sh`mkdir ${dest}; btrfs -q subvolume create ${dest}/home-20200101-000000; echo mine > ${dest}/home-20200101-000000/f`;
  const report = await json('-S', P, home, dest);
  expect(report).toMatchObject({
    status: 1,
    error: { code: 'NAME_TAKEN' },
    transfers: [{ status: 'failed' }, { status: 'done' }],
  });
  expect(sh`cat ${dest}/home-20200101-000000/f`).toBe('mine');
});

test('with the backup disk unmounted, nothing is written to the root disk under it', async () => {
  const { home, sourceDisk } = makePair();
  const backupDisk = makeDisk({ at: `${sourceDisk.path}/mnt` });
  await succeed('-n', 1, home, backupDisk.path);
  backupDisk.unmount();
  expect(await json('-n', 1, home, backupDisk.path)).toMatchObject({ status: 1, error: { code: 'TARGET_ABSENT' } });
  expect(readdirSync(backupDisk.path)).toEqual([]);
});

test('a flush fails on a filesystem that a failed commit has made read-only', async () => {
  const under = scratch();
  mount('tmpfs', under, 'size=30M', 'tmpfs');
  const { path } = makeDisk({ storedIn: under });
  await bash`cat /dev/zero > ${under}/filler`;
  await bash`cd ${path}; mkdir $(seq 500); btrfs filesystem sync .`;
  expect(sh`findmnt -no FS-OPTIONS ${path}`).toMatch(/^ro,/);
  const fd = openDirectory(path);
  onCleanup(() => closeSync(fd));
  // This one takes any write errors that are still unreported.
  await flush(fd).catch(() => {});
  await expect(flush(fd)).rejects.toMatchObject({ errno: 'EROFS' });
});
