import { existsSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { json, snapferry, startSnapferry, succeed } from '../support/cli.js';
import { makeDisk, makePair, scratch, shown, snapshot, subvolumesOn, visible } from '../support/disk.js';
import { BIN, bash, sh, until } from '../support/shell.js';
import { expectBackupOf, manifest, mutate } from '../support/tree.js';

const P = ['-p', 'home-'];
const isReceiving = (dest) =>
  existsSync(`${dest}/.snapferry`) && readdirSync(`${dest}/.snapferry`).some((name) => name.includes('unfinished'));

test('the first run is full, the second incremental, and the third has nothing to do', async () => {
  const { home, folder, dest } = makePair();
  const [first] = (await succeed(home, dest)).transfers;
  expect(first.snapshot).toMatch(new RegExp(`^${home.slice(1).replaceAll('/', '-')}-\\d{8}-\\d{6}$`));
  const bytes = Number(sh`btrfs -q send --compressed-data ${folder}/${first.snapshot} | wc -c`);
  expect(first).toMatchObject({
    parent: null,
    target: dest,
    status: 'done',
    stream_bytes: bytes,
    wire_bytes: bytes,
    resumed_bytes: 0,
  });
  const [second] = (await succeed('run', home, dest)).transfers;
  expect(second.parent).toBe(first.snapshot);
  expect(shown(`${dest}/${second.snapshot}`, 'Parent UUID')).toBe(shown(`${dest}/${first.snapshot}`, 'UUID'));
  expect((await succeed('-S', home, dest)).transfers).toEqual([]);
  expect(visible(dest)).toEqual(visible(folder));
  expect(statSync(`${dest}/.snapferry`).mode & 0o777).toBe(0o700);
});

test('-T sends nothing; later, every missing snapshot goes oldest first; -I sends in full', async () => {
  const { home, sourceDisk, dest } = makePair();
  const flags = ['-f', `${sourceDisk.path}/kept/here`, '-p', ''];
  for (let run = 0; run < 3; run++) await succeed('-T', flags, home, dest);
  const names = visible(`${sourceDisk.path}/kept/here`);
  expect([names.length, visible(dest).length]).toEqual([3, 0]);
  const { transfers } = await succeed('-S', flags, home, dest);
  expect(transfers.map(({ snapshot, parent }) => [snapshot, parent])).toEqual(
    names.map((name, index) => [name, names[index - 1] ?? null]),
  );
  expect((await succeed('-I', flags, home, dest)).transfers[0].parent).toBeNull();
});

test('parents are matched by UUID, whatever they are called', async () => {
  const { home, dest } = makePair();
  const [first] = (await succeed(P, home, dest)).transfers;
  sh`mv ${dest}/${first.snapshot} ${dest}/renamed`;
  expect((await succeed(P, home, dest)).transfers).toMatchObject([{ parent: first.snapshot }]);
});

test('targets that need the same stream share one send, and one that fails stops no other', async () => {
  const { home, folder, dest } = makePair();
  const [second, tiny] = [makeDisk().path, makeDisk({ size: '20M', mkfs: ['--mixed'] }).path];
  sh`head -c 60M /dev/urandom > ${home}/large`;
  const trace = `${scratch()}/trace`;
  const { status, stdout } =
    await bash`strace -f -o ${trace} -e trace=ioctl ${BIN} --json --no-check-space ${home} ${dest} ${tiny} ${second}`;
  const { transfers } = JSON.parse(stdout);
  expect(status).toBe(3);
  // One makes the stream, and one holds the snapshot still.
  expect(sh`grep -c BTRFS_IOC_SEND ${trace}`).toBe('2');
  expect(Object.fromEntries(transfers.map((each) => [each.target, each.error?.code]))).toEqual({ [tiny]: 'NO_SPACE' });
  for (const target of [dest, second])
    expectBackupOf(`${target}/${transfers[0].snapshot}`, `${folder}/${transfers[0].snapshot}`);
  expect(subvolumesOn(tiny)).toEqual([]);
});

test('two targets on one filesystem each get their backups', async () => {
  const { home, folder, dest } = makePair();
  for (const round of [0, 1, 2]) {
    mutate(home, round);
    for (const { target, snapshot } of (await succeed(home, `${dest}-1`, `${dest}-2`)).transfers)
      expectBackupOf(`${target}/${snapshot}`, `${folder}/${snapshot}`);
  }
  expect([visible(`${dest}-1`).length, visible(`${dest}-2`).length]).toEqual([3, 3]);
});

test('a dry run prints the plan and leaves no trace', async () => {
  const { home, sourceDisk, targetDisk, dest } = makePair();
  const { status, stdout } = await snapferry('--dry-run', P, home, dest);
  expect(status).toBe(0);
  expect(stdout).toMatch(/Would take the snapshot .*\nWould send to .*\n {2}home-\d+-\d+ {2}full {2}\d+ B to send/);
  expect([readdirSync(home), readdirSync(targetDisk.path), subvolumesOn(sourceDisk.path)]).toEqual([
    ['greeting'],
    [],
    ['home'],
  ]);
});

test('a dry run says that there is nothing to do only if it found no error', async () => {
  const { home, dest } = makePair();
  await succeed(P, home, dest);
  expect(await snapferry('--dry-run', '-S', P, home, dest)).toMatchObject({ status: 0, stdout: 'Nothing to do.\n' });
  expect(await snapferry('--dry-run', P, `${home}/.snapshots/.snapferry`, dest)).toMatchObject({
    stdout: '',
    stderr: expect.stringContaining('error: '),
  });
});

test('list shows snapshots and backups by series', async () => {
  const { home, folder, dest } = makePair();
  await succeed(P, home, dest);
  await succeed('-p', 'other-', home, dest);
  sh`btrfs -q subvolume create ${dest}/stranger`;
  const [source, target] = (await succeed('list', home, dest)).locations;
  expect(source).toMatchObject({
    location: folder,
    items: [{ prefix: 'home-', kind: 'snapshot' }, { prefix: 'other-' }],
  });
  expect(target).toMatchObject({
    items: [{ kind: 'backup', received_uuid: source.items[0].uuid }, {}],
    unrecognised: ['stranger'],
  });
  expect((await snapferry('list', dest)).stdout).toContain(visible(folder)[0]);
  expect(await json('list', `${dest}/missing`)).toMatchObject({ status: 1, error: { code: 'NOT_FOUND' } });
});

test('the log has levels, a JSON form and a file', async () => {
  const { home, dest } = makePair();
  const file = `${scratch()}/log`;
  expect(await snapferry('-q', '--log-file', file, home, dest)).toEqual({ status: 0, stdout: '', stderr: '' });
  expect(JSON.parse(sh`tail -n 1 ${file}`)).toMatchObject({ level: 30, msg: expect.stringContaining('Sent') });
  for (const flags of [['-v'], ['-v', 'debug'], ['--verbosity=info']])
    expect((await snapferry(flags, home, dest)).stderr).toContain('Sent');
  expect((await snapferry('-v', 'error', home, dest)).stderr).toBe('');
  expect(JSON.parse((await snapferry('--log-format', 'json', home)).stderr).msg).toContain('Took');
});

test('a terminal shows progress with a percentage and the time left', async () => {
  const { home, dest } = makePair();
  sh`head -c 8M /dev/urandom > ${home}/large`;
  const { stdout } = await bash`script -qec ${`stty cols 200; ${BIN} --rate-limit 8M ${home} ${dest}`} /dev/null`;
  expect(stdout).toMatch(/\[#+-+\] \d+% .* left/);
  expect((await bash`script -qec ${`${BIN} -P -I --rate-limit 30M ${home} ${dest}`} /dev/null`).stdout).not.toContain(
    'B/s',
  );
});

test.each([
  [['--no-such-flag', '/a']],
  [['-N', 'many', '/a']],
  [['-p', 'a/b', '/a']],
  [['/a', 'ssh:/host/path']],
  [['/a', 'host:/path']],
  [['/a', '']],
])('bad usage %j exits 2, with JSON if asked', async (args) => {
  expect(await json(args)).toMatchObject({ status: 2, ok: false, error: { code: 'USAGE' } });
});

describe('a backup is whole or invisible', () => {
  test.each([
    ['SIGKILL', 137],
    ['SIGTERM', 143],
    ['SIGINT', 130],
  ])('after %s', async (signal, status) => {
    const { home, folder, targetDisk, dest } = makePair();
    sh`head -c 20M /dev/urandom > ${home}/large`;
    const { child, finished } = startSnapferry('--rate-limit', '2M', P, home, dest);
    await until(() => isReceiving(dest));
    child.kill(signal);
    expect((await finished).status).toBe(status);
    expect(visible(dest)).toEqual([]);
    const [{ snapshot: name }] = (await succeed('-S', P, home, dest)).transfers;
    expectBackupOf(`${dest}/${name}`, `${folder}/${name}`);
    expect(subvolumesOn(targetDisk.path)).toEqual([`backups/${name}`]);
  });

  test('what was reported done survives a power cut', async () => {
    const { home, folder, targetDisk, dest } = makePair({ target: { size: '300M', options: 'commit=300' } });
    sh`head -c 5M /dev/urandom > ${home}/large`;
    const [{ snapshot: name }] = (await succeed('--no-check-space', home, dest)).transfers;
    sh`cp ${targetDisk.image} ${targetDisk.image}.cut`;
    targetDisk.unmount();
    sh`mv ${targetDisk.image}.cut ${targetDisk.image}`;
    targetDisk.mount();
    expectBackupOf(`${dest}/${name}`, `${folder}/${name}`);
  });
});

describe('a target is a filesystem', () => {
  test('another disk at its path is refused until it is adopted, and then both work', async () => {
    const { home, targetDisk, dest } = makePair();
    await succeed(home, dest);
    targetDisk.unmount();
    const other = makeDisk({ at: targetDisk.path });
    expect(await json(home, dest)).toMatchObject({
      status: 1,
      error: { code: 'TARGET_ABSENT', hint: expect.stringContaining('--adopt') },
    });
    expect(readdirSync(other.path)).toEqual([]);
    await succeed('--adopt', home, dest);
    other.unmount();
    targetDisk.mount();
    expect((await succeed(home, dest)).transfers.every(({ parent }) => parent)).toBe(true);
  });

  test('a disk that already holds the series needs no flag', async () => {
    const { home, targetDisk, dest } = makePair();
    const other = makeDisk();
    await succeed(home, dest, `${other.path}/backups`);
    for (const disk of [targetDisk, other]) disk.unmount();
    sh`mount -o loop ${other.image} ${targetDisk.path}; rm -r ${dest}/.snapferry`;
    expect((await succeed(home, dest)).transfers).toHaveLength(1);
  });

  test('nothing is written under an fstab mount point that is not mounted, even with --adopt', async () => {
    const { home, targetDisk } = makePair();
    const [point, fstab] = [`${targetDisk.path}/usb disk`, `${scratch()}/fstab`];
    sh`mkdir ${point}`;
    writeFileSync(fstab, `LABEL=usb ${point.replace(' ', '\\040')}/ btrfs noauto 0 0\n`);
    const report = await json('--adopt', home, `${point}/backups`, { env: { LIBMOUNT_FSTAB: fstab } });
    expect(report).toMatchObject({ status: 1, error: { code: 'TARGET_ABSENT' } });
    expect(readdirSync(point)).toEqual([]);
  });
});

test('a series has one owner', async () => {
  const { home, sourceDisk, dest } = makePair();
  const other = `${sourceDisk.path}/other`;
  sh`btrfs -q subvolume create ${other}`;
  await succeed(P, home, dest);
  expect(await json(P, other, dest)).toMatchObject({
    status: 1,
    error: { code: 'WRONG_OWNER', hint: expect.stringContaining('--snapshot-prefix') },
  });
  sh`mv ${home} ${home}2`;
  expect((await succeed(P, `${home}2`, dest)).transfers[0].parent).not.toBeNull();
});

test('one run at a time for a series and for a target; --wait waits', async () => {
  const { home, sourceDisk, dest } = makePair();
  const other = `${sourceDisk.path}/other`;
  sh`head -c 50M /dev/urandom > ${home}/large; btrfs -q subvolume create ${other}`;
  const first = startSnapferry('--rate-limit', '100K', home, dest);
  await until(() => isReceiving(dest));
  expect(await json(home)).toMatchObject({ status: 6, error: { code: 'LOCKED' } });
  expect(await json(other, dest)).toMatchObject({ status: 6, snapshots: [] });
  const waiting = startSnapferry('--wait', other, dest);
  await until(() => waiting.output.stderr.includes('Waiting'));
  first.child.kill('SIGKILL');
  expect((await waiting.finished).status).toBe(0);
});

test('losing or damaging the state files loses no backup, and a newer version is refused', async () => {
  const { home, folder, dest } = makePair();
  const [first] = (await succeed(P, home, dest)).transfers;
  const before = manifest(`${dest}/${first.snapshot}`);
  sh`rm -r ${dest}/.snapferry; echo '{"vers' > ${folder}/.snapferry/series-home-.source.json`;
  expect((await succeed(P, home, dest)).transfers).toMatchObject([{ parent: first.snapshot }]);
  expect(manifest(`${dest}/${first.snapshot}`)).toEqual(before);
  sh`echo '{"version": 99}' > ${folder}/.snapferry/series-home-.source.json`;
  expect(await json(P, home, dest)).toMatchObject({ status: 1, error: { code: 'NEWER_FORMAT' } });
});

test('backups can be relayed to a further disk', async () => {
  const { home, folder, dest } = makePair();
  const further = makeDisk().path;
  for (let run = 0; run < 2; run++) await succeed(P, home, dest);
  await succeed('-S', '-f', '.', P, dest, further);
  const last = visible(folder)[1];
  expectBackupOf(`${further}/${last}`, `${folder}/${last}`);
  snapshot(home, `${folder}/home-20990101-000000`);
  expect((await succeed('-S', '--adopt', P, home, further)).transfers).toMatchObject([{ parent: last }]);
});

test.each([
  ['a full send', [], 0],
  ['a slowed full send', ['--rate-limit', '200M'], 0],
  ['an incremental', [], 1],
])('%s goes on after the process was stopped, as it is when a laptop sleeps', async (_, flags, earlierRuns) => {
  const { home, folder, dest } = makePair();
  if (earlierRuns) await succeed(home, dest);
  sh`cd ${home}; head -c 60M /dev/urandom > large; mkdir many; cd many; seq 20000 | split -l 1 -a 5`;
  const { child, finished } = startSnapferry('--json', flags, home, dest);
  await until(() => isReceiving(dest) || child.exitCode !== null);
  for (let stops = 0; stops < 4; stops++) {
    child.kill('SIGSTOP');
    await sleep(50);
    child.kill('SIGCONT');
    await sleep(100);
  }
  const { status, stdout, stderr } = await finished;
  expect(status, stderr).toBe(0);
  const { transfers, warnings } = JSON.parse(stdout);
  expect([transfers[0].parent !== null, warnings]).toEqual([earlierRuns > 0, []]);
  expectBackupOf(`${dest}/${transfers[0].snapshot}`, `${folder}/${transfers[0].snapshot}`);
});
