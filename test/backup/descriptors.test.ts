import { expect, test } from 'vitest';
import { makeDisk, makePair, onCleanup, scratch, visible } from '../support/disk.js';
import { BIN, bash, sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';

/** A quarter of the usual limit, so that small trees can go past it. */
const LIMIT = 256;

async function limited(...args) {
  const { status, stdout, stderr } = await bash`ulimit -n ${LIMIT}; ${[BIN, '--json', ...args.flat()]}`;
  expect(status, stderr).toBe(0);
  return JSON.parse(stdout);
}

test('full and incremental backups to three disks keep within the limit', async () => {
  const { home, dest } = makePair();
  const targets = [dest, makeDisk().path, makeDisk().path];
  for (const round of [0, 1]) {
    sh`/usr/bin/python3 -c 'import os, sys
for folder in range(400):
    os.makedirs(f"{sys.argv[1]}/{folder}")
    for name in range(5): open(f"{sys.argv[1]}/{folder}/{name}", "wb").write(os.urandom(5000))' ${home}/${round}`;
    expect((await limited('--verify', home, targets)).warnings).toEqual([]);
  }
  expect((await limited('verify', '--level', 'full', dest)).backups).toMatchObject(Array(2).fill({ compared: true }));
  await limited('verify', dest);
});

test('a tree 1,100 deep is backed up, changed, verified and restored', async () => {
  const { home, dest, targetDisk } = makePair();
  const deepest = 'd/'.repeat(1100);
  sh`/usr/bin/python3 -c 'import os, sys
os.chdir(sys.argv[1])
for level in range(1100):
    os.mkdir("d"); os.mkdir("e"); os.chdir("d")
open("f", "w").write("one")' ${home}`;
  await limited(home, dest);
  sh`cd ${home}; echo two >> ${deepest}f; mv ${deepest}f ${deepest}../e/g; mv d c`;
  expect(await limited('--verify', home, dest)).toMatchObject({ warnings: [], transfers: [{ verified: 'files' }] });
  expect((await limited('verify', '--level', 'full', dest)).backups).toMatchObject(Array(2).fill({ compared: true }));
  await limited('restore', '--no-incremental', dest, `${targetDisk.path}/restored`);
  expect(sh`cat ${targetDisk.path}/restored/c/${deepest.slice(4)}e/g`).toBe('onetwo');
});

test.each([
  ['side by side', (number) => `home-20240101-000000_${number}`],
  ["in snapper's folders", (number) => `${number}/snapshot`],
])('more backups than descriptors are verified, %s, also through a confined server', async (_name, nameOf) => {
  const { home, folder, dest } = makePair();
  const names = Array.from({ length: LIMIT + 20 }, (_, index) => nameOf(index + 1));
  sh`mkdir ${dest} ${folder}; btrfs -q subvolume snapshot -r ${home} ${folder}/one; btrfs -q send ${folder}/one | ${BIN} receive -q ${dest}/..
    cd ${dest}; for name in ${names}; do
      [[ $name != */* ]] || { mkdir $(dirname $name); echo '<snapshot><date>2024-01-01 00:00:00</date></snapshot>' > $(dirname $name)/info.xml; }
      btrfs -q subvolume snapshot -r ../one $name; done`;
  const forced = `ulimit -n ${LIMIT}; exec ${process.execPath} ${BIN} serve --root ${dest}`;
  const { flags, url } = await startSshd(scratch(), onCleanup, { forced });
  for (const location of [dest, url(dest)])
    expect((await limited('verify', flags, location)).backups).toHaveLength(names.length);
});

test('more nested subvolumes than descriptors are backed up and restored', async () => {
  const { home, dest, targetDisk } = makePair();
  const count = LIMIT + 4;
  sh`cd ${home}; for n in $(seq ${count}); do btrfs -q subvolume create $n; done`;
  await limited('--recursive', '--only-on-change', home, dest);
  expect(visible(dest)).toHaveLength(count + 1);
  expect((await limited('--recursive', '--only-on-change', home, dest)).snapshots).toEqual([]);
  expect((await limited('--recursive', '--dry-run', home, dest)).transfers).toHaveLength(count + 1);
  expect((await limited('restore', dest, `${targetDisk.path}/restored`)).nested).toHaveLength(count);
});
