import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { parseDf, readPastDamageCommand } from '../../src/hosts/ssh/portable.js';
import { parseMounts } from '../../src/hosts/ssh/remote-mounts.js';
import { json, startSnapferry, succeed } from '../support/cli.js';
import { flipByteAfter, makeDisk, makePair, mount, onCleanup, scratch, visible } from '../support/disk.js';
import { volume, writeConfig } from '../support/setups.js';
import { bash, sh, until } from '../support/shell.js';
import { startRelay, startSshd } from '../support/sshd.js';

/** Each fills a chroot's /bin. */
const TOOLS = {
  busybox: (root: string) => {
    install(root, ['busybox']);
    sh`for name in $(busybox --list); do [ $name = busybox ] || ln -s busybox ${root}/bin/$name; done`;
  },
  "only POSIX's flags": (root: string) => {
    install(root, ['sh', 'cat', 'dd', 'df', 'find', 'ln', 'ls', 'mkdir', 'mv', 'rm', 'rmdir', 'sync']);
    for (const [name, refused] of [
      ['find', '-maxdepth | -mindepth | -printf'],
      ['dd', '*flag=* | status=* | *fsync*'],
      ['sync', '*'],
    ])
      intercept(root, name, `for word; do case $word in ${refused}) echo "${name}: no" >&2; exit 2;; esac; done`);
  },
};

function install(root: string, programs: string[]): void {
  sh`for name in ${programs}; do
      path=$(type -P $name); cp $path ${root}/bin/
      for library in $(ldd $path | grep -o '/[^ ]*' || :); do [ -e ${root}$library ] || cp --parents $library ${root}; done
    done`;
}

/** Has `first` run before a program of the chroot. */
function intercept(root: string, name: string, first: string): void {
  const folder = sh`mktemp -d ${root}/real-XXXXXX`.slice(root.length);
  sh`cd ${root}; if [ -L bin/${name} ]; then ln -s /bin/busybox .${folder}/${name}; rm bin/${name}; else mv bin/${name} .${folder}; fi`;
  writeFileSync(`${root}/bin/${name}`, `#!/bin/sh\n${first}\nexec ${folder}/${name} "$@"\n`, { mode: 0o755 });
}

/** An account in a chroot that has no /proc, /dev or /etc, and a disk mounted at `/a disk`. */
async function makeAccount(fill: (root: string) => void) {
  const root = scratch();
  sh`mkdir ${root}/bin ${root}/empty`;
  fill(root);
  mount('tmpfs', `${root}/a disk`, 'size=64M', 'tmpfs');
  const server = await startSshd(scratch(), onCleanup, { serve: false, forced: `chroot ${root} /bin/sh` });
  return { root, server, url: (path: string, port = server.port) => `raw+${server.url(path, port)}` };
}

describe.each(Object.keys(TOOLS))('raw+ssh in a chroot with %s', (kind) => {
  test('backups resume, are listed, verified, restored and pruned', async () => {
    const { home, targetDisk } = makePair();
    const { root, server, url } = await makeAccount(TOOLS[kind]);
    const relay = await startRelay(server.port, onCleanup);
    const store = url("/a disk/it's here", relay.port);
    const run = (...flags) => json(server.flags, '-p', 'höme *-', '--part-size', '1M', flags, home, store);
    sh`head -c 3M /dev/urandom > ${home}/large`;
    relay.trap = { after: 2.5 * 2 ** 20, act: relay.cut };
    expect((await run('--retries', 0)).error.code).toBe('LINK_LOST');
    expect((await run('-S')).transfers[0].resumed_bytes).toBeGreaterThanOrEqual(2 ** 20);
    expect((await succeed('verify', server.flags, store)).backups).toMatchObject([{ problems: [] }]);
    await succeed('restore', server.flags, store, `${targetDisk.path}/back`);
    sh`cmp ${home}/large ${targetDisk.path}/back/large`;
    expect((await run('-I', '-n', 1)).status).toBe(0);
    expect((await succeed('list', server.flags, store)).locations[0].items).toHaveLength(1);
    expect(
      (await succeed('status', server.flags, '-p', 'höme *-', home, store)).volumes[0].targets[0].total_bytes,
    ).toBe(64 * 2 ** 20);
    expect(existsSync(`${root}/dev`)).toBe(false);
  });

  test('a disk that is not mounted is noticed', async () => {
    const { home } = makePair();
    const { root, server, url } = await makeAccount(TOOLS[kind]);
    const keys = `ssh_key = "${server.directory}/key"\nssh_options = ${JSON.stringify(server.options)}`;
    const run = (path: string, more = '') =>
      json('run', '-c', writeConfig(volume(home, [`path = "${url(path)}"\n${keys}\n${more}`])));
    expect((await run('/a disk/store', 'require_mount = "/a disk"')).status).toBe(0);
    expect((await run('/empty/store', 'require_mount = true')).error.message).toContain(
      'no disk is mounted at or above',
    );
    sh`mkdir ${root}/etc; echo '/dev/ada1p1 /empty ufs rw 2 2' > ${root}/etc/fstab; umount ${root}/'a disk'`;
    expect((await run('/empty/store')).error.message).toContain('is a mount point in fstab');
    expect((await run('/a disk/store')).error.code).toBe('TARGET_ABSENT');
    expect([visible(`${root}/empty`), visible(`${root}/a disk`)]).toEqual([[], []]);
  });

  const lister = kind === 'busybox' ? 'stat' : 'ls';

  test.each([
    [lister, 'a temporary file', '.snapferry-writing-1'],
    ['cat', 'a manifest', 'a.btrfs.manifest.json'],
  ])('when %s comes too late for %s that another run removes, the rest is listed', async (program, _, name) => {
    const { home } = makePair();
    const { root, server, url } = await makeAccount(TOOLS[kind]);
    await succeed(server.flags, home, url('/a disk'));
    writeFileSync(`${root}/a disk/${name}`, '');
    intercept(root, program, `for word; do case $word in */${name}) rm -f "$word"; esac; done`);
    const { locations, stderr } = await succeed('list', server.flags, url('/a disk'));
    expect([locations[0].items.length, stderr, existsSync(`${root}/a disk/${name}`)]).toEqual([1, '', false]);
  });

  test.each([
    [lister, "cannot access './a': No such file or directory\\nls: cannot access './b': Input/output error"],
    [lister, 'error while loading shared libraries: /lib/libc.so: No such file or directory'],
    ['cat', 'a.json: Permission denied'],
  ])('when %s says "%s", the store does not pass for empty', async (program, complaint) => {
    const { home } = makePair();
    const { root, server, url } = await makeAccount(TOOLS[kind]);
    await succeed(server.flags, home, url('/a disk'));
    intercept(root, program, `case $* in *.manifest.json*) printf "${program}: ${complaint}\\n" >&2; exit 1; esac`);
    const { status, stderr } = await json('list', server.flags, url('/a disk'));
    expect([status, stderr]).toEqual([1, expect.stringContaining(complaint.slice(-18))]);
  });
});

test('without flock, a running backup keeps another out, and a dead one does not', async () => {
  const { home, sourceDisk } = makePair();
  const { root, server, url } = await makeAccount(TOOLS["only POSIX's flags"]);
  const [other, lock] = [`${sourceDisk.path}/other`, `${root}/a disk/.snapferry/target.lock.pid`];
  sh`btrfs -q subvolume create ${other}; head -c 9M /dev/urandom > ${home}/large`;
  const slow = startSnapferry(server.flags, '--rate-limit', '50K', home, url('/a disk'));
  await until(() => sh`readlink ${lock} || :`);
  expect((await json(server.flags, other, url('/a disk'))).error.code).toBe('LOCKED');
  slow.child.kill('SIGSTOP');
  sh`kill -KILL $(readlink ${lock})`;
  slow.child.kill('SIGKILL');
  await succeed(server.flags, other, url('/a disk'));
  expect(sh`ls ${root}/'a disk'/.snapferry`).not.toContain('.pid');
});

test('each file is flushed before it gets its name, and a flush that fails publishes nothing', async () => {
  const { home } = makePair();
  const { root, server, url } = await makeAccount(TOOLS["only POSIX's flags"]);
  intercept(root, 'sync', '[ $# != 0 ] || printf F >> /log');
  intercept(root, 'mv', 'printf M >> /log');
  intercept(root, 'cat', '[ $# != 0 ] || printf W >> /log');
  await succeed(server.flags, home, url('/a disk/first'));
  expect(readFileSync(`${root}/log`, 'utf8')).toMatch(/^(?=.*WF)(W?F+M*)+F$/);

  intercept(root, 'sync', 'case $1 in *.part-0) echo "sync: error syncing: Input/output error" >&2; exit 1;; esac');
  expect((await json('-S', server.flags, home, url('/a disk/second'))).error.message).toContain('Input/output error');
  expect(visible(`${root}/a disk/second`)).toEqual([]);
});

test('an account that can tell nothing of its disk takes backups, unless a mount is required', async () => {
  const { home } = makePair();
  const { root, server, url } = await makeAccount(TOOLS["only POSIX's flags"]);
  sh`rm ${root}/bin/df`;
  await succeed(server.flags, home, url('/a disk'));
  const target = `path = "${url('/a disk')}"\nrequire_mount = true`;
  const { error } = await json('run', server.flags, '-c', writeConfig(volume(home, [target])));
  expect(error.message).toContain('cannot tell what is mounted');
});

test.each(['env', 'busybox'])('the dd of %s reads past a bad block, and keeps the size', async (tools) => {
  const disk = makeDisk();
  const [file, copy] = [`${disk.path}/file`, `${scratch()}/copy`];
  sh`seq -f 'marker %g' 9999 > ${file}; cp ${file} ${copy}`;
  flipByteAfter(disk, 'marker 5000');
  const script = `dd() { ${tools} dd "$@"; }\n${readPastDamageCommand(file)}`;
  expect((await bash`sh -ec ${script} > ${copy}.read`).status).toBe(0);
  const [whole, read] = [readFileSync(copy), readFileSync(`${copy}.read`)];
  // The kernel may give up on the neighbours of a bad block too.
  const [from, to] = [read.indexOf(0), read.lastIndexOf(0) + 1];
  expect([from > 0, to < whole.length, read.equals(whole.fill(0, from, to))]).toEqual([true, true, true]);
});

test("df's lines from other systems are read", () => {
  const head = 'Filesystem 1024-blocks Used Available Capacity Mounted on\n';
  expect(parseDf(`${head}/dev/ada0p2 1000 1020 -100 111% /mnt/a 5% disk\n`)).toEqual({
    totalBytes: 1_024_000,
    availableBytes: 0,
    mountPoint: '/mnt/a 5% disk',
  });
  expect(parseDf(`${head}//me@nas/My Share 2 900 400 500 45% /Volumes/Share`)?.availableBytes).toBe(512_000);
  const macos = `df\n${head}/dev/disk3s5 900 400 500 45% /System/Volumes/Data`;
  expect(parseMounts(macos, '/Users/me')).toMatchObject([{ mountPoint: '/' }]);
});
