import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { makeDisk, makePair, onCleanup, scratch, subvolumesOn, visible } from '../support/disk.js';
import { subvolume } from '../support/pasts.js';
import { damage } from '../support/setups.js';
import { sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { expectSameTree, mutate } from '../support/tree.js';
import { loseSource, MIB, markedFile, P, reach, rot, rottenPhoto, WAYS } from './rot.js';

const LOST = { start: MIB, end: MIB + 4096 };
const withoutLostBlock = (photo) => Buffer.from(photo).fill(0, LOST.start, LOST.end);
const expectBytes = (path, bytes) => expect(readFileSync(path).equals(bytes), path).toBe(true);

test.each(WAYS)('%s: a plain restore names the flag, and a salvage gives all but the bad block', async (way) => {
  const pair = await rottenPhoto({ runs: 2 });
  loseSource(pair);
  const [store, pool, files] = [await reach(way, pair.dest, '--read-only'), makeDisk().path, scratch()];
  for (const flags of [[], ['--path', 'd']]) {
    const refused = await json('restore', flags, store, `${pool}/home`);
    expect([refused.status, refused.error.hint]).toEqual([5, expect.stringContaining('--salvage')]);
  }
  expect(subvolumesOn(pool)).toEqual([]);

  const incomplete = [{ path: expect.stringMatching(/^d\/.*photo$/), ranges: [LOST] }];
  const report = await json('restore', '--salvage', store, `${pool}/home`);
  expect(report.status).toBe(5);
  expect(report.incomplete.slice(0, 1)).toMatchObject(incomplete);
  expectBytes(`${pool}/home/d/photo`, withoutLostBlock(pair.photo));
  expect(sh`cd ${pool}/home; cat greeting diary; stat -c '%a %h' d/photo; getcap d/photo`).toBe(
    'hello\n1\n4755 2\nd/photo cap_net_raw=ep',
  );
  // Nothing is left that could pass for the backup.
  expect(subvolumesOn(pool)).toEqual(['home']);

  const { status, stdout } = await snapferry('restore', '--salvage', '--path', 'd/photo', store, files);
  expect([status, stdout]).toEqual([5, expect.stringContaining('INCOMPLETE  d/photo: 4.00 KiB')]);
  expectBytes(`${files}/photo`, withoutLostBlock(pair.photo));
});

test.each(WAYS)('%s: what is lost comes from the snapshot, and the restore is whole', async (way) => {
  const { dest, folder, names } = await rottenPhoto({ runs: 1 });
  const into = `${makeDisk().path}/home`;
  expect((await succeed('restore', '--salvage', await reach(way, dest), into)).incomplete).toEqual([]);
  expectSameTree(into, `${folder}/${names[0]}`);
});

test('a salvage keeps all that a restore keeps', async () => {
  const { home, dest, folder, targetDisk } = makePair();
  mutate(home, 'salvage', 200, '--no-preallocation');
  markedFile(`${home}/photo`, 'THE-PHOTO');
  sh`cd ${home}; mkdir acl; setfacl -d -m u:7:rw acl; touch acl/f; setfacl -b acl/f; mknod device c 300 70000; chattr +i greeting || :`;
  const [{ snapshot: name }] = (await succeed(P, home, dest)).transfers;
  rot(targetDisk, 'THE-PHOTO');
  const into = `${makeDisk().path}/home`;
  await succeed('restore', '--salvage', dest, into);
  expectSameTree(into, `${folder}/${name}`);
});

test.each(['crc32c', 'xxhash', 'sha256', 'blake2'])(
  'another backup gives a block only if it has the same %s checksum, whatever its size and mtime say',
  async (checksum) => {
    const pair = makePair({ target: { mkfs: ['--csum', checksum] } });
    const { home, dest, targetDisk } = pair;
    markedFile(`${home}/kept`, 'THE-KEPT');
    markedFile(`${home}/tail`, 'THE-TAIL', 10_000, 9000);
    markedFile(`${home}/forged`, 'THE-FORGED');
    const [kept, tail, forged] = ['kept', 'tail', 'forged'].map((name) => readFileSync(`${home}/${name}`));
    const [{ snapshot: first }] = (await succeed(P, home, dest)).transfers;
    for (const mark of ['THE-KEPT', 'THE-TAIL', 'THE-FORGED']) rot(targetDisk, mark);
    sh`cd ${home}; echo more >> kept; touch tail; cp -p forged before
      printf other | dd of=forged bs=1M seek=1 conv=notrunc status=none; touch -r before forged; rm before`;
    await succeed('-I', P, home, dest);
    loseSource(pair);
    const into = `${makeDisk().path}/home`;
    const { incomplete } = await json('restore', '--salvage', '--snapshot', first, dest, into);
    expect(incomplete).toMatchObject([{ path: 'forged', ranges: [LOST] }]);
    expectBytes(`${into}/kept`, kept);
    expectBytes(`${into}/tail`, tail);
    expectBytes(`${into}/forged`, withoutLostBlock(forged));
  },
);

test('two copies that are both damaged, in other places, make one whole', async () => {
  const pair = makePair();
  const { home, dest, targetDisk } = pair;
  const second = makeDisk();
  sh`{ head -c 1M /dev/urandom; printf ONE-BLOCK; head -c 4087 /dev/urandom; printf THE-NEXT; head -c 1M /dev/urandom; } > ${home}/f`;
  const whole = readFileSync(`${home}/f`);
  await succeed(P, home, dest, `${second.path}/b`);
  loseSource(pair);
  rot(targetDisk, 'ONE-BLOCK', { bytes: 8192 });
  rot(second, 'THE-NEXT');
  const pool = makeDisk().path;
  const sources = ['--source', `${second.path}/b`, '--source', `raw://${second.path}`];
  const { incomplete, warnings } = await json('restore', '--salvage', sources, dest, `${pool}/home`);
  expect(warnings).toEqual([expect.stringContaining(`'raw://${second.path}'`)]);
  expect(incomplete[0].ranges).toEqual([{ start: MIB + 4096, end: MIB + 8192 }]);
  expectBytes(`${pool}/home/f`, whole.fill(0, MIB + 4096, MIB + 8192));
});

test('a salvage does not build on a local snapshot that has rotted', async () => {
  const { home, dest, sourceDisk } = makePair();
  markedFile(`${home}/photo`, 'THE-PHOTO');
  const photo = readFileSync(`${home}/photo`);
  await succeed(P, home, dest);
  rot(sourceDisk, 'THE-PHOTO');
  await succeed('restore', '--salvage', '--replace', dest, home);
  expectBytes(`${home}/photo`, photo);
});

test("where the filesystem's own tree is damaged, the rest comes back and what is lost is named", async () => {
  const pair = makePair();
  const { home, dest, targetDisk } = pair;
  sh`cd ${home}; for d in a b c; do mkdir $d; for n in $(seq 300); do printf "$d %0500d" $n > $d/$n; done; done
    echo THE-INLINE-MARK > b/150`;
  await succeed(P, home, dest);
  rot(targetDisk, 'THE-INLINE-MARK');
  const pool = makeDisk().path;
  await succeed('restore', '--salvage', dest, `${pool}/whole`);
  expectSameTree(`${pool}/whole/b`, `${home}/b`);
  loseSource(pair);
  const { status, incomplete } = await json('restore', '--salvage', dest, `${pool}/part`);
  const lacking = sh`cd ${pool}; diff -rq whole part | sed -E 's/Only in whole\/(.*): /\1\//; s/Files whole\/([^ ]*).*/\1/' || :`;
  expect(status).toBe(5);
  expect(incomplete.map(({ path }) => path)).toEqual(expect.arrayContaining(['b/150', ...lacking.split('\n')]));
  expect(incomplete.length).toBeLessThan(60);
  const [verdict] = (await json('verify', '--repair', dest)).backups;
  expect(verdict.not_repaired_because).toMatch(/own trees are damaged/);
});

test.each(['none', 'zstd'])(
  'an archive (%s) with a wrong byte gives all but one write, also later in its chain',
  async (compress) => {
    const pair = makePair();
    const { home } = pair;
    const [folder, pool] = [scratch(), makeDisk().path];
    markedFile(`${home}/photo`, 'THE-PHOTO');
    sh`head -c 1M /dev/urandom > ${home}/after`;
    const run = () => succeed(P, '--compress', compress, home, `raw://${folder}`);
    await run();
    sh`cd ${home}; mv photo moved; echo new > new`;
    await run();
    damage(sh`grep -l THE-PHOTO ${folder}/*.btrfs*`, 'THE-PHOTO');
    expect((await json('restore', `raw://${folder}`, `${pool}/x`)).error.hint).toMatch(/--salvage/);
    await succeed('restore', '--salvage', `raw://${folder}`, `${pool}/whole`);
    expectSameTree(`${pool}/whole`, home, '--skip=.snapshots');

    sh`btrfs -q subvolume delete ${pair.folder}/home-*; touch ${home}/moved`;
    const { status, incomplete } = await json('restore', '--salvage', `raw://${folder}`, `${pool}/part`);
    expect([status, incomplete.map(({ path }) => path)]).toEqual([5, ['moved']]);
    const [{ start, end }] = incomplete[0].ranges;
    expect(end - start).toBeLessThanOrEqual(128 * 1024);
    expectBytes(`${pool}/part/moved`, readFileSync(`${home}/moved`).fill(0, start, end));
    expect(sh`cd ${pool}/part; cmp after ${home}/after; cat new`).toBe('new');
  },
);

test('an archive that has lost a part gives the files before and after it, and says that more may be missing', async () => {
  const pair = makePair();
  const [folder, pool] = [scratch(), makeDisk().path];
  sh`cd ${pair.home}; for n in $(seq 30); do head -c 100K /dev/urandom > f$n; done; cp -r . ${pool}/original`;
  await succeed(P, '--part-size', '1M', pair.home, `raw://${folder}`);
  loseSource(pair);
  sh`rm ${folder}/*.0002`;
  const { status, incomplete } = await json('restore', '--salvage', `raw://${folder}`, `${pool}/home`);
  expect([status, incomplete[0].path]).toEqual([5, '.']);
  const named = incomplete.map(({ path }) => path);
  const whole = visible(`${pool}/home`).filter((name) => !named.includes(name));
  expect(whole).toEqual(expect.arrayContaining(['f1', 'f9', 'f23', 'f30']));
  for (const name of whole) sh`cmp ${pool}/original/${name} ${pool}/home/${name}`;
});

test('damage in a nested subvolume is named by its path from the outermost', async () => {
  const pair = makePair();
  const { home, dest, targetDisk, folder } = pair;
  subvolume(`${home}/vm`);
  markedFile(`${home}/vm/disk`, 'THE-DISK');
  await succeed('--recursive', P, home, dest);
  sh`btrfs -q subvolume delete ${folder}/home* ${home}/vm`;
  rot(targetDisk, 'THE-DISK');
  const pool = makeDisk().path;
  for (const [name, flags] of Object.entries({ whole: [], folder: ['--path', 'vm'], file: ['--path', 'vm/disk'] }))
    expect((await json('restore', '--salvage', flags, dest, `${pool}/${name}`)).incomplete).toMatchObject([
      { path: 'vm/disk' },
    ]);
});

test('a backup that was changed, or is known to be damaged, is never taken in silence', async () => {
  const { home, dest, names } = await rottenPhoto({ runs: 2 });
  const pool = makeDisk().path;
  await json('verify', dest);
  const { warnings } = await succeed('restore', '--path', 'greeting', dest, pool);
  expect(warnings).toEqual([expect.stringMatching(/verify has found .* damaged: 'd\/photo'/)]);

  sh`rm ${home}/d/*`;
  await succeed(P, home, dest);
  const [last] = visible(dest).filter((name) => !names.includes(name));
  sh`btrfs property set -f ${dest}/${last} ro false; echo changed > ${dest}/${last}/greeting`;
  for (const readOnly of [false, true]) {
    sh`btrfs property set -f ${dest}/${last} ro ${readOnly}`;
    expect(await json('restore', dest, `${pool}/x`)).toMatchObject({
      status: 5,
      error: { hint: expect.stringContaining('--salvage') },
    });
    const taken = await succeed('restore', '--salvage', dest, `${pool}/${readOnly}`);
    expect(taken.warnings).toEqual([expect.stringContaining('may not be what was backed up')]);
    expect(sh`cat ${pool}/${readOnly}/greeting`).toBe('changed');
  }
  expect(subvolumesOn(pool)).toEqual(['false', 'true']);
});

test.each(['here', 'over ssh'])(
  "%s: a bad block of an archive's own disk costs little more than that block",
  async (way) => {
    const pair = makePair();
    const { home, dest, targetDisk } = pair;
    markedFile(`${home}/photo`, 'THE-PHOTO');
    sh`echo last > ${home}/after`;
    await succeed(P, '--compress', 'none', home, `raw://${dest}`);
    loseSource(pair);
    rot(targetDisk, 'THE-PHOTO');
    const server = way === 'here' ? undefined : await startSshd(scratch(), onCleanup, { serve: false });
    const store = server ? [...server.flags, `raw+${server.url(dest)}`] : `raw://${dest}`;
    const { path, incomplete } = await json('restore', '--salvage', store, `${makeDisk().path}/home`);
    expect([incomplete.map((each) => each.path), sh`cat ${path}/after`]).toEqual([['photo'], 'last']);
    expect(incomplete[0].ranges[0].end - incomplete[0].ranges[0].start).toBeLessThan(MIB);
  },
);
