import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, startSnapferry, succeed } from '../support/cli.js';
import { makeDisk, makePair, scratch, snapshot, subvolumesOn, visible } from '../support/disk.js';
import { docExample } from '../support/docs.js';
import { sh, until } from '../support/shell.js';
import { ageKeys, gpgKeys } from '../support/stores.js';
import { expectSameTree, mutate } from '../support/tree.js';
import { day, P, withDays } from './days.js';

test('an archive is a compressed send stream with a manifest', async () => {
  const { home, folder, directory, raw } = withDays(1, 2);
  await succeed('-S', P, home, raw);
  expect(visible(directory)).toEqual(
    [1, 2].flatMap((number) => [`${day(number)}.btrfs.zst`, `${day(number)}.manifest.json`]),
  );
  const stored = readFileSync(`${directory}/${day(2)}.btrfs.zst`);
  expect(JSON.parse(readFileSync(`${directory}/${day(2)}.manifest.json`, 'utf8'))).toMatchObject({
    version: 1,
    parent: day(1),
    parts: [{ size: stored.length, sha256: createHash('sha256').update(stored).digest('hex') }],
  });
  expect(sh`zstd -dc ${directory}/${day(2)}.btrfs.zst | sha1sum`).toBe(
    sh`btrfs -q send --compressed-data -p ${folder}/${day(1)} ${folder}/${day(2)} | sha1sum`,
  );
});

test("the manual's restore without snapferry works", async () => {
  const { home, folder, directory, raw } = withDays(1, 2);
  const { identity, write } = ageKeys();
  await succeed('-S', P, write, '--part-size', '64K', home, raw);
  const into = makeDisk().path;
  const names = { 'home-20250101-120000': day(1), 'home-20250102-120000': day(2) };
  sh`eval ${docExample('archives.md', 'btrfs receive', { '/mnt/usb/laptop': directory, '/root/key.txt': identity, '/mnt/pool': into, ...names })}`;
  expectSameTree(`${into}/${day(2)}`, `${folder}/${day(2)}`);
});

test('a new full stream starts by count and by age, and pruning takes only whole dependencies', async () => {
  const { home, directory, raw } = withDays(1, 2, 3, 4, 5, 20, 21);
  const { transfers } = await succeed('-S', P, '--full-every', 2, '--full-after', '10d', home, raw);
  expect(transfers.map(({ parent }) => parent === null)).toEqual([true, false, false, true, false, true, false]);
  const { retention } = await succeed('prune', '-n', 3, P, home, raw);
  expect(retention.find(({ name }) => name === day(4)).reasons).toEqual([`${day(5)} builds on it`]);
  expect(visible(directory).filter((name) => name.endsWith('.zst'))).toEqual(
    [4, 5, 20, 21].map((number) => `${day(number)}.btrfs.zst`),
  );
  await succeed('verify', '--level', 'full', '--scratch', scratch(), raw);
});

test('a flipped byte is named by verify and by restore', async () => {
  const { home, directory, raw } = withDays(1, 2);
  await succeed('-S', P, home, raw);
  const file = `${day(1)}.btrfs.zst`;
  const bytes = readFileSync(`${directory}/${file}`);
  bytes[100_000] ^= 1;
  writeFileSync(`${directory}/${file}`, bytes);
  expect(await json('verify', raw)).toMatchObject({ status: 5, backups: [{ problems: [{ path: file }] }, {}] });
  const into = makeDisk().path;
  expect(await json('restore', raw, `${into}/home`)).toMatchObject({
    status: 5,
    error: { message: expect.stringContaining(file) },
  });
  expect(readdirSync(into)).toEqual([]);
});

test('a missing link is named before the restore starts, and the next backup begins a new chain', async () => {
  const { home, directory, raw } = withDays(1, 2, 3);
  await succeed('-S', P, home, raw);
  sh`rm ${directory}/${day(2)}.*`;
  const into = makeDisk().path;
  const restore = await json('restore', '-v', raw, `${into}/home`);
  expect(restore).toMatchObject({
    status: 5,
    error: { message: expect.stringContaining(`missing archive '${day(2)}'`) },
  });
  expect(restore.stderr).not.toContain('Received');
  expect((await json('verify', '--level', 'metadata', raw)).backups[1].problems[0].problem).toContain(day(2));
  expect((await succeed('-n', 1, P, home, raw)).transfers).toMatchObject([{ parent: null }]);
});

test('if encryption cannot be done nothing is written, and file names never reach the store in the clear', async () => {
  const { home, directory, raw } = withDays(1);
  for (const flags of [
    ['--age-recipient', 'age1nonsense'],
    ['--gpg-recipient', 'nobody@example.org'],
  ]) {
    expect((await json('-S', P, flags, home, raw, { env: gpgKeys().env })).error.message).toContain('cannot encrypt');
    expect(readdirSync(directory)).toEqual([]);
  }
  sh`touch ${home}/secret-name; chattr +d ${home}/secret-name`;
  await succeed(P, ageKeys().write, '--compress', 'none', home, raw);
  expect(sh`grep -rlE ${`secret-name|${Buffer.from('secret-name').toString('hex')}`} ${directory} || [ $? = 1 ]`).toBe(
    '',
  );
  expect((await json('restore', raw, `${makeDisk().path}/home`)).error.hint).toContain('--age-identity');
});

test.each(['SIGKILL', 'SIGTERM'])(
  'after %s no file is visible, and the upload resumes at its last part',
  async (signal) => {
    const { home, folder, directory, raw } = withDays();
    const { write, read } = ageKeys();
    sh`head -c 8M /dev/urandom > ${home}/large`;
    snapshot(home, `${folder}/${day(1)}`);
    const args = ['-S', P, write, '--part-size', '1M', home, raw];
    const { child, finished } = startSnapferry('--rate-limit', '2M', ...args);
    await until(() => sh`ls ${directory}/.snapferry 2>/dev/null || :`.includes('part-2'));
    child.kill(signal);
    await finished;
    expect(visible(directory)).toEqual([]);
    expect((await succeed(...args)).transfers[0].resumed_bytes).toBeGreaterThanOrEqual(2 * 2 ** 20);
    expect(readdirSync(`${directory}/.snapferry`).filter((name) => /part|upload/.test(name))).toEqual([]);
    const into = makeDisk().path;
    await succeed('restore', read, raw, `${into}/home`);
    expectSameTree(`${into}/home`, `${folder}/${day(1)}`);
  },
);

test.each(['at once', 'in turn'])('the parts stay if a run and its compressor are stopped %s', async (order) => {
  const { home, folder, directory, raw } = withDays();
  const bin = scratch();
  const stuckAtThirdPart = `[ ! -e ${directory}/.snapferry/*.part-2 ] || { echo $$ > ${bin}/pid; exec sleep 600; }`;
  writeFileSync(`${bin}/zstd`, `#!/bin/sh\n${stuckAtThirdPart}\nexec /usr/bin/zstd "$@"\n`, { mode: 0o755 });
  sh`head -c 8M /dev/urandom > ${home}/large`;
  snapshot(home, `${folder}/${day(1)}`);
  const args = ['-S', P, '--part-size', '1M', home, raw];
  const { child, finished } = startSnapferry(...args, { env: { PATH: `${bin}:${process.env.PATH}` } });
  await until(() => sh`cat ${bin}/pid 2>/dev/null || :`);
  // Ctrl-C and systemd signal them all, and either may be noticed first.
  if (order === 'in turn') sh`kill $(cat ${bin}/pid); sleep 0.2; kill ${child.pid} || :`;
  else sh`kill -STOP ${child.pid}; kill $(cat ${bin}/pid) ${child.pid}; sleep 0.2; kill -CONT ${child.pid}`;
  expect((await finished).status).toBe(143);
  expect((await succeed(...args)).transfers[0].resumed_bytes).toBe(2 * 2 ** 20);
});

test('a full store gives exit 4 and keeps no part; an unmounted one is not written to', async () => {
  const { home } = makePair();
  const disk = makeDisk({ size: '20M', mkfs: ['--mixed'] });
  await succeed(home, `raw://${disk.path}`);
  sh`head -c 40M /dev/urandom > ${home}/large`;
  expect((await json('--part-size', '2M', home, `raw://${disk.path}`)).status).toBe(4);
  expect(sh`find ${disk.path} -size +100k`).toBe('');
  disk.unmount();
  expect((await json(home, `raw://${disk.path}`)).error.code).toBe('TARGET_ABSENT');
  expect(readdirSync(disk.path)).toEqual([]);
});

test("btrbk's archives are restored, and are left alone by a run", async () => {
  const { home, sourceDisk } = makePair();
  const [directory, conf, keys] = [scratch(), `${scratch()}/btrbk.conf`, gpgKeys()];
  const encryption = `raw_target_encrypt gpg\ngpg_keyring ${keys.home}/pubring.kbx\ngpg_recipient backup@example.org`;
  writeFileSync(
    conf,
    `raw_target_compress xz\n${encryption}\nvolume ${sourceDisk.path}\n target raw ${directory}\n subvolume home\n`,
  );
  for (const round of [1, 2]) {
    mutate(home, `btrbk ${round}`, 100, '--no-preallocation');
    sh`GNUPGHOME=${keys.home} btrbk -q -c ${conf} run`;
  }
  const into = makeDisk().path;
  await succeed('verify', '--level', 'full', '--source', home, `raw://${directory}`, { env: keys.env });
  await succeed('restore', `raw://${directory}`, `${into}/home`, { env: keys.env });
  expectSameTree(`${into}/home`, home, '--no-holes');
  const theirs = visible(directory);
  expect((await succeed('-f', '..', '-p', 'home.', '-n', 1, home, `raw://${directory}`)).transfers).toMatchObject([
    { parent: null },
  ]);
  expect(visible(directory)).toEqual(expect.arrayContaining(theirs));
});

test("btrfs-backup-ng's archives are restored", async () => {
  const { folder, directory, raw } = withDays(1, 2);
  for (const [name, parent] of [
    [day(1), null],
    [day(2), day(1)],
  ]) {
    const file = `${directory}/${name}.btrfs.gz`;
    sh`cd ${folder}; btrfs -q send ${[...(parent ? ['-p', parent] : []), name]} | gzip > ${file}`;
    const bytes = readFileSync(file);
    writeFileSync(
      `${file}.meta`,
      JSON.stringify({
        name,
        parent_name: parent,
        size: bytes.length,
        checksum: { value: createHash('sha256').update(bytes).digest('hex') },
      }),
    );
  }
  const into = makeDisk().path;
  await succeed('verify', raw);
  await succeed('restore', raw, `${into}/home`);
  expectSameTree(`${into}/home`, `${folder}/${day(2)}`);
});

test('shell:// gets each stream and its names, and counts only on exit 0', async () => {
  const { home, folder, targetDisk } = withDays(1, 2);
  const log = `${scratch()}/log`;
  const target = `shell://btrfs -q receive ${targetDisk.path} && echo "$SNAPFERRY_SNAPSHOT<$SNAPFERRY_PARENT" >> ${log}; exit $(cat ${log}.status)`;
  sh`echo 0 > ${log}.status`;
  await succeed('-S', '-n', 5, P, home, target);
  expect(sh`cat ${log}`).toBe(`${day(1)}<\n${day(2)}<${day(1)}`);
  sh`echo 7 > ${log}.status`;
  const [failed] = (await json(P, home, target)).transfers;
  expect(failed).toMatchObject({ status: 'failed', error: { message: expect.stringContaining('status 7') } });
  sh`echo 0 > ${log}.status; btrfs -q subvolume delete ${targetDisk.path}/${failed.snapshot}`;
  expect((await succeed('-S', P, home, target)).transfers).toMatchObject([
    { snapshot: failed.snapshot, parent: day(2) },
  ]);
  expect(subvolumesOn(targetDisk.path)).toHaveLength(3);
  const into = makeDisk().path;
  await succeed('restore', targetDisk.path, `${into}/home`);
  expectSameTree(`${into}/home`, `${folder}/${failed.snapshot}`);
});
