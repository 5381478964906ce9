import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { flipByteAfter, makePair, onCleanup, scratch, subvolumesOn, visible } from '../support/disk.js';
import { bash, command, ROOT, sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { expectBackupOf, expectSameTree, mutate } from '../support/tree.js';

const ANCIENT = ['setarch', '--uname-2.6'];
const TOO_OLD = /Linux 2\.6\.\S+ is too old: snapferry needs Linux 3\.17 or later/;

/** A command under which uname gives this release. `log` gets the programs that are started. */
function linux(release: string, log = '/dev/null'): string[] {
  const name = Buffer.from(['Linux', 'nas', release].map((field) => field.padEnd(65, '\0')).join('')).toString('hex');
  const calls = ['-e', 'trace=uname,execve', '-e', `inject=uname:poke_exit=@arg1=${name}`];
  return ['strace', '-f', '--seccomp-bpf', '-qq', '-s', '200', '-o', log, ...calls];
}

async function startServerUnder(under: string[], options = {}) {
  const server = await startSshd(scratch(), onCleanup, options);
  const launcher = `${server.directory}/bin/snapferry`;
  writeFileSync(launcher, readFileSync(launcher, 'utf8').replace('exec ', command`exec ${under} `));
  return server;
}

describe('under the floor', () => {
  test('a run is refused before it changes anything, also through the library', async () => {
    const { home, dest, targetDisk } = makePair();
    const report = await json(home, dest, { under: ANCIENT });
    expect([report.status, report.error.code]).toEqual([1, 'UNSUPPORTED']);
    expect(report.error.message).toMatch(TOO_OLD);
    const script = `import('${ROOT}/dist/index.js').then(({ run }) => run({ source: '${home}', targets: ['${dest}'] }))`;
    expect((await bash`${ANCIENT} ${process.execPath} -e ${script}`).stderr).toMatch(TOO_OLD);
    expect([readdirSync(home), readdirSync(targetDisk.path)]).toEqual([['greeting'], []]);
  });

  test.each(['verify /x', 'restore /x /y', 'receive /x', 'inspect super /x'])('so is %s', async (line) => {
    expect((await snapferry(line.split(' '), { under: ANCIENT })).stderr).toMatch(TOO_OLD);
  });

  test.each(['--help', '--version', 'restore --help', 'completions bash', 'config init -o -'])(
    '%s works',
    async (line) => {
      expect(await snapferry(line.split(' '), { under: ANCIENT })).toMatchObject({ status: 0, stderr: '' });
    },
  );

  test('doctor reports it', async () => {
    const { home, dest } = makePair();
    const { status, findings } = await json('doctor', home, dest, { under: ANCIENT });
    expect(status).toBe(1);
    expect(findings.filter(({ severity }) => severity === 'error')).toMatchObject([
      { message: expect.stringMatching(TOO_OLD) },
    ]);
  });

  test('a far side is used through btrfs-progs, with a warning', async () => {
    const { home, folder, dest } = makePair();
    const server = await startServerUnder(ANCIENT);
    const { stderr, transfers } = await succeed(server.flags, home, server.url(dest));
    expect(stderr).toMatch(new RegExp(`warning: Using btrfs-progs .*${TOO_OLD.source}`));
    expectBackupOf(`${dest}/${transfers[0].snapshot}`, `${folder}/${transfers[0].snapshot}`);
  });

  test('a far side that allows only serve gives the client its reason', async () => {
    const { home, dest, targetDisk } = makePair();
    const server = await startServerUnder(ANCIENT, { forced: `snapferry serve --root ${targetDisk.path}` });
    const { status, error } = await json(server.flags, home, server.url(dest));
    expect(status).toBe(1);
    expect(error.message).toMatch(new RegExp(`^[^\n]*snapferry does not run on \\S+ ${TOO_OLD.source}`));
    expect(readdirSync(targetDisk.path)).toEqual([]);
  });
});

test.each([
  ['3.10.108', ['error']],
  ['3.16.0-11-amd64', ['error']],
  ['3.17.0', ['note', 'note', 'note']],
  ['4.4.302+', ['note', 'note', 'note']],
  ['4.9.0-19-armmp', ['note']],
  ['4.15-rc1', []],
  ['5.10.60-qnap', []],
  ['10.0.0', []],
])('on Linux %s doctor finds %j', async (release, severities) => {
  const { findings } = await json('doctor', { under: linux(release) });
  const aboutAge = findings.filter(({ message }) => message.startsWith(`Linux ${release} is too old`));
  expect(aboutAge.map(({ severity }) => severity)).toEqual(severities);
});

describe('on Linux 4.4', () => {
  const under = linux('4.4.302+');

  test('backups are made, verified and restored, but --replace is refused at its start', async () => {
    const { home, folder, dest, sourceDisk } = makePair();
    for (const round of [0, 1]) {
      mutate(home, round);
      await succeed(home, dest, { under });
    }
    await succeed('verify', '--level', 'full', '--source', home, dest, { under });
    await succeed('restore', dest, `${sourceDisk.path}/again`, { under });
    expectSameTree(`${sourceDisk.path}/again`, `${folder}/${visible(dest)[1]}`, '--skip=.snapshots');
    const before = subvolumesOn(sourceDisk.path);
    const { error } = await json('restore', '--replace', dest, home, { under });
    expect(error.message).toBe('Linux 4.4.302+ is too old: restore --replace needs Linux 4.7 or later');
    expect(subvolumesOn(sourceDisk.path)).toEqual(before);
  });

  test.each(['here', 'under serve'])('a repair is refused %s, and the backup stays', async (way) => {
    const { home, dest, targetDisk } = makePair({ target: { size: '300M' } });
    sh`{ echo A-UNIQUE-MARK; head -c 300K /dev/urandom; } > ${home}/rotten`;
    await succeed('--no-check-space', home, dest);
    flipByteAfter(targetDisk, 'A-UNIQUE-MARK');
    const before = sh`btrfs subvolume list -u ${targetDisk.path}`;
    const server = way === 'here' ? undefined : await startServerUnder(under);
    const place = server ? [server.flags, server.url(dest)] : [dest, { under }];
    const { status, stdout } = await snapferry('verify', '--repair', '--source', home, ...place);
    expect(status).toBe(5);
    expect(stdout).toContain('Linux 4.4.302+ is too old: verify --repair of a backup on btrfs needs Linux 4.7');
    expect(sh`btrfs subvolume list -u ${targetDisk.path}`).toBe(before);
  });

  test('archives are unpacked in a scratch filesystem, without a mount option of Linux 5.6', async () => {
    const { home } = makePair();
    const [archives, into] = [`raw://${scratch()}`, scratch()];
    await succeed(home, archives, { under });
    const log = `${into}/programs`;
    await succeed('restore', '--path', 'greeting', '--scratch', into, archives, into, {
      under: linux('4.4.302+', log),
    });
    expect(readFileSync(`${into}/greeting`, 'utf8')).toBe('hello\n');
    expect(readFileSync(log, 'utf8')).toContain('nosuid,discard"');
  });

  test('inspect refuses --ignore-offset, and disk init warns of what could not be mounted', async () => {
    const { home } = makePair();
    const { error } = await json('inspect', 'logical-resolve', '--ignore-offset', 4096, home, { under });
    expect(error.message).toContain('needs Linux 4.15');
    const image = `${scratch()}/disk`;
    sh`truncate -s 2G ${image}`;
    const init = (...flags) => succeed('disk', 'init', '--dry-run', flags, image, { under });
    expect((await init('--checksum', 'xxhash')).stderr).toContain('mounting a btrfs with xxhash needs Linux 5.5');
    expect((await init()).stderr).not.toContain('too old');
  });
});
