import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { flipByteAfter, makePair, onCleanup, scratch, visible } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';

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
  // A copy that differs and is sealed with the snapshot's identity, as a faulty receiver would leave it.
  sh`btrfs -q send ${folder}/${name} | btrfs -q receive ${dest}; cd ${dest}/${name}; btrfs property set -f . ro false
    echo SAME > content; chmod 600 mode; chown 7 owner; setfattr -n user.x -v y xattr; rm gone; ln -sfn b link; touch extra
    echo x | dd of=sparse bs=1M seek=900 conv=notrunc; ln -f one two2; ln -f two one2; for f in content sparse .; do touch -r ${folder}/${name}/$f $f; done
    touch time; sync -f .
    /usr/bin/python3 -c 'import fcntl, os, sys
fcntl.ioctl(os.open(".", 0), 0xC0C89425, bytearray(bytes.fromhex(sys.argv[1].replace("-", "")) + bytes(184)))' $(btrfs subvolume show ${folder}/${name} | awk '$1 == "UUID:" { print $2 }')
    btrfs property set . ro true`;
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
