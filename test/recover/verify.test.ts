import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { detachOnCleanup, flipByteAfter, makePair, onCleanup, scratch, shown, visible } from '../support/disk.js';
import { damage } from '../support/setups.js';
import { sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { expectSameTree } from '../support/tree.js';
import { markedFile, ownState, reach, rot, sealAs, WAYS } from './rot.js';

const problemsOf = ({ backups }) => backups.map(({ problems }) => problems.map(({ path }) => path));

test("one flipped byte in a backup's disk is found, and named in every backup that shares it", async () => {
  const { home, targetDisk, dest } = makePair({ target: { size: '300M' } });
  await succeed('--no-check-space', home, dest);
  sh`mkdir ${home}/d; { echo A-UNIQUE-MARK; head -c 300K /dev/urandom; } > ${home}/d/rotten`;
  for (let run = 0; run < 2; run++) await succeed('--no-check-space', home, dest);
  await succeed('verify', dest);
  flipByteAfter(targetDisk, 'A-UNIQUE-MARK');
  await succeed('verify', '--level', 'metadata', dest);
  const places = [[dest], ['--level', 'full', dest]];
  for (const serve of [true, false]) {
    const server = await startSshd(scratch(), onCleanup, { serve });
    places.push([...server.flags, server.url(dest)]);
  }
  for (const place of places) {
    const report = await json('verify', place);
    expect([report.status, problemsOf(report)]).toEqual([5, [[], ['d/rotten'], ['d/rotten']]]);
  }
  expect((await snapferry('verify', dest)).stdout).toMatch(/DAMAGED .*\n +d\/rotten: /);
});

test('a full verify finds each kind of difference from the snapshot', async () => {
  const { home, folder, dest } = makePair();
  sh`cd ${home}; for f in content mode owner time xattr gone one two; do echo same > $f; done; ln -s a link; truncate -s 1G sparse
    touch -r one two; ln one one2; ln two two2; mkdir ${dest}`;
  const [{ name }] = (await succeed(home)).snapshots;
  sh`btrfs -q send ${folder}/${name} | btrfs -q receive ${dest}; cd ${dest}/${name}; btrfs property set -f . ro false
    echo SAME > content; chmod 600 mode; chown 7 owner; setfattr -n user.x -v y xattr; rm gone; ln -sfn b link; touch extra
    echo x | dd of=sparse bs=1M seek=900 conv=notrunc; ln -f one two2; ln -f two one2; for f in content sparse .; do touch -r ${folder}/${name}/$f $f; done
    touch time`;
  sealAs(`${dest}/${name}`, shown(`${folder}/${name}`, 'UUID'));
  await succeed('verify', dest);
  const [found] = problemsOf(await json('verify', '--level', 'full', '--source', home, dest));
  expect(found.filter((path) => !/^(one|two)/.test(path))).toEqual([
    'content',
    'extra',
    'gone',
    'link',
    'mode',
    'owner',
    'sparse',
    'time',
    'xattr',
  ]);
  expect(found.filter((path) => /^(one|two)/.test(path))).toHaveLength(2);
  await succeed('verify', '--level', 'full', '--repair', '--source', home, dest);
  expectSameTree(`${dest}/${name}`, `${folder}/${name}`);
});

test('a writable backup, a name that cannot be parsed, and an empty folder are no pass', async () => {
  const { home, dest } = makePair();
  sh`mkdir ${dest}`;
  expect(await json('verify', dest)).toMatchObject({ status: 5, problems: ['no backup was found'] });
  await succeed(home, dest);
  sh`btrfs -q subvolume create ${dest}/stranger`;
  expect(await json('verify', dest)).toMatchObject({ status: 5, problems: [expect.stringContaining('stranger')] });
  sh`btrfs -q subvolume delete ${dest}/stranger; btrfs property set -f ${dest}/${visible(dest)[0]} ro false`;
  expect((await json('verify', '--level', 'metadata', dest)).backups[0].problems).toEqual([
    { path: '.', problem: 'it is writable' },
  ]);
});

test.each(['here', 'serve'])(
  '%s: a source that has rotted, or has no checksums, does not make its backup damaged',
  async (way) => {
    const { home, dest, sourceDisk } = makePair();
    markedFile(`${home}/photo`, 'THE-PHOTO');
    sh`touch ${home}/vm; chattr +C ${home}/vm`;
    markedFile(`${home}/vm`, 'THE-MACHINE');
    await succeed(home, dest);
    for (const mark of ['THE-PHOTO', 'THE-MACHINE']) rot(sourceDisk, mark);
    const report = await json('verify', '--level', 'full', '--repair', await reach(way, dest));
    expect(report).toMatchObject({ status: 1, error: { code: 'UNREADABLE' }, backups: [{ problems: [] }] });
    expect(report.backups[0].source_problems.map(({ path }) => path)).toEqual(['photo', 'vm']);
    sh`grep -q THE-MACHINE ${dest}/*/vm`;
  },
);

test('a source on an idmapped mount equals its backup, in a verified run too', async () => {
  const { home, dest } = makePair();
  const mapped = scratch();
  sh`cd ${home}; touch acl unmapped; setfacl -m u:65534:r acl; chown -R 65534:65534 .; chown 4000:4000 unmapped; chmod 600 unmapped
    /usr/bin/python3 -c 'import ctypes, os, struct, subprocess, sys
call = ctypes.CDLL(None).syscall
child = subprocess.Popen(["unshare", "--user", "sh", "-c", "echo; exec sleep 30"], stdout=subprocess.PIPE)
child.stdout.readline()
for name in "uid_map", "gid_map": open(f"/proc/{child.pid}/{name}", "w").write("0 0 1000\n65534 1000 1\n")
attributes = struct.pack("4Q", 0x100000, 0, 0, os.open(f"/proc/{child.pid}/ns/user", 0))
child.kill()
OPEN_TREE, MOVE_MOUNT, MOUNT_SETATTR = 428, 429, 442
tree = call(OPEN_TREE, -100, b".", 1)
assert call(MOUNT_SETATTR, tree, b"", 0x1000, attributes, ctypes.c_size_t(32)) == 0
assert call(MOVE_MOUNT, tree, b"", -100, sys.argv[1].encode(), 4) == 0' ${mapped}`;
  detachOnCleanup(mapped);
  expect(sh`stat -c %u ${mapped}/acl`).toBe('1000');
  await succeed('--verify', mapped, dest);
  expect((await succeed('verify', '--level', 'full', dest)).backups).toMatchObject([{ compared: true }]);
});

test.each(WAYS)('%s: verify reads the disk, and not the page cache', async (way) => {
  const { home, dest, targetDisk } = makePair();
  markedFile(`${home}/it's a "photo"`, 'THE-PHOTO');
  await succeed(home, dest);
  sh`cat ${dest}/*/it* > /dev/null`;
  damage(targetDisk.image, 'THE-PHOTO');
  const store = await reach(way, dest);
  expect(problemsOf(await json('verify', '--level', 'full', store, ownState()))).toEqual([[`it's a "photo"`]]);
});

test('so it does for archives on another machine', async () => {
  const { home, dest, targetDisk } = makePair();
  const { url, flags } = await startSshd(scratch(), onCleanup, { serve: false });
  const store = [...flags, `raw+${url(dest)}`];
  markedFile(`${home}/photo`, 'THE-PHOTO');
  await succeed(home, store);
  await succeed('verify', store);
  damage(targetDisk.image, 'THE-PHOTO');
  expect((await json('verify', store)).status).toBe(5);
});
