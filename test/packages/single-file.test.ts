import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { succeed } from '../support/cli.js';
import { makePair, onCleanup, scratch, subvolumesOn, visible } from '../support/disk.js';
import { bash, command, ROOT, sh, start, until } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { expectWorking, makeDebian, released, VERSION } from './debian.js';

const NAME = 'snapferry-linux-x64';

test('the single file works on a Debian that has no Node, with /tmp mounted noexec', async () => {
  const debian = makeDebian();
  await debian.run(`test -z "$(command -v node)"; install /release/${NAME} /usr/local/bin/snapferry`);
  expect(await debian.run('snapferry --version')).toBe(VERSION);
  await expectWorking(debian);
  expect(sh`grep ExecStart ${debian.root}/etc/systemd/system/snapferry.service`).toMatch(
    /^ExecStart=\/usr\/local\/bin\/snapferry run /,
  );
});

test('on a read-only system it finds the one folder that will do, and says what to do if there is none', async () => {
  const { run, attempt } = makeDebian();
  const hardened = `for folder in /dev/shm /run /var/tmp /root; do mount -t tmpfs -o noexec tmpfs $folder; done
    mount -o remount,bind,ro /`;
  const rootId = (program: string): string => `${program} inspect rootid /pool/home`;
  expect(await run(`cp /release/${NAME} /backups; ${hardened}; ${rootId(`/backups/${NAME}`)}`)).toBe('256');

  const { status, stderr } = await attempt(`${hardened}; ${rootId(`/release/${NAME}`)}`);
  expect([status, stderr]).toEqual([1, expect.stringMatching(/\/dev\/shm \(noexec\).*\/release \(EROFS\)/)]);
  const remedy = /`(mount .*)`/.exec(stderr)[1];
  expect(await run(`${hardened}; ${remedy}; ${rootId(`/release/${NAME}`)}`)).toBe('256');
});

test('the addon comes from a file without a name, never from one beside the program or in the environment', async () => {
  const { home } = makePair();
  const folder = scratch();
  sh`cd ${folder}; chmod 1777 .; cp ${released(NAME)} snapferry
    mkdir -p bin prebuilds/linux-x64 build/Release node_modules/node-gyp-build node_modules/pino
    for file in bin/snapferry.js {prebuilds/linux-x64,build/Release}/snapferry.node node_modules/{node-gyp-build,pino}/index.js
    do echo 'process.exit(9)' > $file; done`;
  const { stdout, stderr } =
    await bash`cd ${folder}; export TMPDIR=$PWD SNAPFERRY_ADDON=$PWD/build/Release/snapferry.node
    strace -f -y -e trace=openat,mmap -o trace ./snapferry inspect rootid --log-file log ${home}`;
  expect([stdout, stderr]).toEqual(['256\n', '']);
  const trace = sh`cat ${folder}/trace`;
  expect(trace).toMatch(/O_EXCL.*O_TMPFILE, 0500/);
  const mapped = [...trace.matchAll(/PROT_EXEC, [^,]*, \d+<([^>]*)>/g)].map(([, path]) => path);
  expect(mapped.filter((path) => !path.startsWith('/usr/lib/') && path !== `${folder}/snapferry`)).toEqual([
    expect.stringMatching(/\/#\d+$/),
  ]);
  expect(trace).not.toMatch(/node_modules|snapferry\.(node|js)/);
});

test('a user without root can run it', async () => {
  const { home } = makePair();
  const copy = `${scratch()}/snapferry`;
  const { stdout, stderr } = await bash`cp ${released(NAME)} ${copy}; chmod 755 ${home}/../..
    setpriv --reuid 4321 --regid 4321 --clear-groups ${copy} inspect rootid ${home}`;
  expect([stdout, stderr]).toEqual(['256\n', '']);
});

test("a killed dry run's temporary snapshots go away with no further run", async () => {
  const { home, sourceDisk, dest } = makePair();
  sh`cd ${home}; seq 20000 | xargs touch; btrfs -q subvolume create nested`;
  const temporary = () => subvolumesOn(sourceDisk.path).length - 2;
  const { child, finished } = start(released(NAME), ['--dry-run', '--recursive', home, dest]);
  onCleanup(() => child.kill('SIGKILL'));
  await until(() => temporary() === 2);
  child.kill('SIGKILL');
  expect((await finished).status).toBe(137);
  await until(() => temporary() === 0);
});

test('it serves as the far side of ssh, confined to a folder', async () => {
  const { home, dest, sourceDisk } = makePair();
  const { url, flags, directory } = await startSshd(scratch(), onCleanup, {
    forced: `snapferry serve --root ${dest}`,
  });
  writeFileSync(
    `${directory}/bin/snapferry`,
    command`#!/bin/sh
exec ${released(NAME)} "$@"`,
  );
  sh`mkdir ${dest}`;
  await succeed(flags, home, url(dest));
  await succeed('verify', flags, url(dest));
  await succeed('restore', '--no-incremental', flags, url(dest), `${sourceDisk.path}/restored`);
  expect([visible(dest).length, sh`cat ${sourceDisk.path}/restored/greeting`]).toEqual([1, 'hello']);
});

test('it needs no newer libraries than systems with glibc 2.28 have', () => {
  const newest = (library: string): string =>
    sh`readelf --version-info ${released(NAME)} | grep -o ${`${library}_[0-9][0-9.]*`} | sort -V | tail -n 1`;
  for (const [library, limit] of Object.entries({ GLIBC: '2.28', GLIBCXX: '3.4.25' }))
    expect(newest(library).localeCompare(`${library}_${limit}`, 'en', { numeric: true })).toBeLessThanOrEqual(0);
});

test('it is not made from a Node that cannot carry it', async () => {
  const folder = scratch();
  const { status, stderr } =
    await bash`SNAPFERRY_NODE=${ROOT}/.tools/node-18/bin/node ${ROOT}/packaging/single-file ${folder}`;
  expect([status, stderr, visible(folder)]).toEqual([1, expect.stringContaining('official build of Node 20.12'), []]);
});
