import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { makeDisk, makePair, onCleanup, scratch, shown, subvolumesOn, visible } from '../support/disk.js';
import { bySnapper, dropRecords, recordsIn, restoredText, subvolume } from '../support/pasts.js';
import { addressOf, damage } from '../support/setups.js';
import { sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { ageKeys } from '../support/stores.js';
import { expectSameTree } from '../support/tree.js';
import { loseSource, MIB, markedFile, ownState, P, reach, rot, rottenPhoto, sealAs, WAYS } from './rot.js';

const damagedIn = async (...args) => (await json('status', P, ...args)).volumes[0].targets[0].damaged;
const repaired = ({ backups }) => backups.map((each) => each.repaired);
const extentsOf = (file) => sh`filefrag -sv ${file} | awk '/^ *[0-9]+:/ { print $2, $4 }'`;

function expectAllWhole({ dest, folder }) {
  for (const name of visible(dest)) expectSameTree(`${dest}/${name}`, `${folder}/${name}`);
}

test.each(WAYS)('%s: a repair writes only the bad block, and the backups go on sharing all', async (way) => {
  const pair = await rottenPhoto();
  const { home, dest, names, targetDisk } = pair;
  const store = await reach(way, dest);
  const identities = () => names.map((name) => shown(`${dest}/${name}`, 'Received UUID'));
  const [before, address] = [identities(), addressOf(`${dest}/${names[0]}/d/photo`)];
  expect((await json('verify', store)).error.hint).toMatch(/--repair/);
  expect(await json('status', P, home, store)).toMatchObject({
    status: 5,
    volumes: [{ targets: [{ damaged: names }] }],
  });
  expect(await json('verify', '--repair', '--dry-run', store)).toMatchObject({
    status: 5,
    backups: names.map(() => ({ repaired: true })),
  });

  const { status, stdout, stderr } = await snapferry('verify', '--repair', store);
  expect([status, stdout], stderr).toEqual([0, names.map((name) => `repaired ${name}\n`).join('')]);
  expect(stderr.match(/Repaired 4.00 KiB/g), stderr).toHaveLength(3);
  expectAllWhole(pair);
  expect(identities()).toEqual(before);
  expect(addressOf(`${dest}/${names[0]}/d/photo`)).toBe(address);
  expect(new Set(names.map((name) => extentsOf(`${dest}/${name}/d/photo`))).size).toBe(1);
  expect(subvolumesOn(targetDisk.path)).toEqual(names.map((name) => `backups/${name}`));
  expect(await damagedIn(home, store)).toEqual([]);
  expect((await succeed(P, home, store)).transfers[0].parent).toBe(names[2]);
});

test('backups whose snapshots are gone are healed from the one that is left, and keep their order without records', async () => {
  const { dest, photo, names } = await rottenPhoto({ flags: ['-N', 1] });
  dropRecords(dest);
  expect(repaired(await succeed('verify', '--repair', '--snapshot', names[0], dest))).toEqual([true, true, true]);
  for (const name of names) expect(readFileSync(`${dest}/${name}/d/photo`).equals(photo)).toBe(true);
  expect(await restoredText(dest, 'diary')).toBe('2');
});

test('compressed data, the end of a file, and many blocks are healed too, from a source on another machine', async () => {
  const pair = makePair({ source: { options: 'compress-force=zstd' } });
  const { home, dest, targetDisk } = pair;
  markedFile(`${home}/tail`, 'THE-TAIL', 10_000, 9000);
  markedFile(`${home}/large`, 'THE-LARGE', 24 * MIB, 4096);
  sh`{ head -c 20K /dev/urandom; printf THE-PACKED; head -c 20K /dev/urandom; head -c 1M /dev/zero; } > ${home}/packed`;
  for (let run = 0; run < 2; run++) await succeed(P, home, dest);
  const large = readFileSync(`${home}/large`);
  for (const mark of ['THE-TAIL', 'THE-PACKED']) rot(targetDisk, mark);
  rot(targetDisk, large.subarray(9 * MIB, 9 * MIB + 32), { bytes: 300_000 });
  // The records then name a filesystem that this machine does not have.
  sh`sed -i 's/"filesystem": "./"filesystem": "x/' ${dest}/.snapferry/*.json`;
  expect(repaired(await json('verify', '--repair', dest))).toEqual([false, false]);
  const { url, flags } = await startSshd(scratch(), onCleanup);
  await succeed('verify', '--repair', flags, '--source', url(home), dest);
  expectAllWhole(pair);
});

test('what cannot be healed is named and stays known, and the rest is healed', async () => {
  const { home, dest, folder, targetDisk } = makePair();
  for (const name of ['gone', 'kept']) markedFile(`${home}/${name}`, `THE-${name}`);
  await succeed(P, home, dest);
  sh`rm ${home}/gone; btrfs -q subvolume delete ${folder}/home-*`;
  for (const name of ['gone', 'kept']) rot(targetDisk, `THE-${name}`);
  const useless = [`raw://${scratch()}`, targetDisk.path];
  expect((await json('verify', '--level', 'full', '--source', useless[0], dest)).warnings).toContainEqual(
    expect.stringContaining(`'${useless[0]}' is not compared with`),
  );
  const report = await json(
    'verify',
    '--repair',
    useless.map((each) => ['--source', each]),
    dest,
  );
  expect(report.backups[0].not_repaired_because).not.toContain('name it with --source');
  expect(report).toMatchObject({
    status: 5,
    warnings: useless.map((each) => expect.stringContaining(`'${each}'`)),
    backups: [
      { repaired: false, problems: [{ path: 'gone' }], not_repaired_because: expect.stringContaining('no sound copy') },
    ],
  });
  sh`cmp ${home}/kept ${dest}/home-*/kept`;
  expect((await succeed('list', dest)).locations[0].items[0].damaged).toBe(true);
  expect((await json('verify', '--level', 'metadata', dest)).status).toBe(5);
  expect((await json('doctor', P, home, dest)).findings).toContainEqual(
    expect.objectContaining({ severity: 'error', remedy: expect.stringContaining('verify --repair') }),
  );
  await succeed('-n', 1, P, home, dest);
  expect(readdirSync(`${dest}/.snapferry`).filter((name) => name.startsWith('damaged'))).toEqual([]);
});

test.each(WAYS)(
  '%s: a backup that was changed is made anew on top of its neighbour, unless it is still writable',
  async (way) => {
    const pair = makePair();
    const { home, dest } = pair;
    markedFile(`${home}/photo`, 'THE-PHOTO');
    for (let run = 0; run < 2; run++) await succeed(P, home, dest);
    const [first, last] = visible(dest).map((name) => `${dest}/${name}`);
    const store = await reach(way, dest);
    sh`btrfs property set -f ${last} ro false; echo changed > ${last}/greeting`;
    expect((await json('verify', '--repair', store)).backups[1].not_repaired_because).toMatch(/writable/);
    sh`btrfs property set ${last} ro true`;
    await succeed('verify', '--repair', store);
    expectAllWhole(pair);
    expect(addressOf(`${last}/photo`)).toBe(addressOf(`${first}/photo`));
    expect(await damagedIn(home, store)).toEqual([]);
  },
);

test('on a disk without checksums, what a full verify found is remembered, and healed in place', async () => {
  const pair = await rottenPhoto({ runs: 2, target: { options: 'nodatasum' } });
  const { dest, names } = pair;
  await succeed('verify', dest);
  expect((await json('verify', '--level', 'full', dest)).backups[0].problems[0].problem).toBe('its content differs');
  expect(repaired(await succeed('verify', '--repair', dest))).toEqual([true, true]);
  expectAllWhole(pair);
  expect(extentsOf(`${dest}/${names[0]}/d/photo`)).toBe(extentsOf(`${dest}/${names[1]}/d/photo`));
});

test('a repaired backup stays in its qgroup', async () => {
  const { dest, names, targetDisk } = await rottenPhoto({ runs: 1 });
  const group = () => `0/${shown(`${dest}/${names[0]}`, 'Subvolume ID')}`;
  sh`cd ${targetDisk.path}; btrfs quota enable .; btrfs qgroup create 1/7 .; btrfs qgroup assign --no-rescan ${group()} 1/7 . || :`;
  await succeed('verify', '--repair', dest);
  expect(sh`btrfs qgroup show -p ${dest} | grep ^${group()}`).toContain('1/7');
});

test.each(WAYS)('%s: the next backup is incremental, costs what was said, and is whole, reflinks too', async (way) => {
  const { home, dest, folder, names } = await rottenPhoto({ runs: 2 });
  const store = await reach(way, dest, '--append-only');
  await json('verify', '--snapshot', names[0], store);
  sh`cd ${home}; cp --reflink d/photo copy; mv d e`;
  await succeed(P, home);
  const [{ stream_bytes: promised }] = (await succeed('-S', '--dry-run', P, home, store)).transfers;
  const [sent] = (await succeed('-S', P, home, store)).transfers;
  expect(sent).toMatchObject({ parent: names[1], stream_bytes: promised });
  expectSameTree(`${dest}/${sent.snapshot}`, `${folder}/${sent.snapshot}`);
  expect((await succeed(P, home, store)).transfers[0].stream_bytes).toBeLessThan(4096);
  expect(await damagedIn(home, store)).toEqual(names);
  if (way === 'confined')
    expect((await json('verify', '--repair', store)).backups[0].not_repaired_because).toMatch(/on the server/);
});

test('where the parent has rotted on both sides, the next backup goes in full', async () => {
  const { home, dest, sourceDisk } = await rottenPhoto({ runs: 1 });
  await json('verify', dest);
  rot(sourceDisk, 'THE-PHOTO');
  sh`rm ${home}/d/*`;
  expect((await succeed(P, home, dest)).transfers).toMatchObject([{ status: 'done', parent: null }]);
});

test('damage on a disk that cannot be written is remembered on this machine, until a verify finds none', async () => {
  const { home, dest, names, targetDisk } = await rottenPhoto({ runs: 1 });
  const [mine, others] = [ownState(), ownState()];
  sh`mount -o remount,ro ${targetDisk.path}`;
  await json('verify', dest, mine);
  sh`mount -o remount,rw ${targetDisk.path}`;
  expect([await damagedIn(home, dest, mine), await damagedIn(home, dest, others)]).toEqual([names, []]);
  await succeed('verify', '--repair', dest, others);
  await succeed('verify', dest, mine);
  expect(await damagedIn(home, dest, mine)).toEqual([]);
});

test('a prune keeps the last sound backup while all newer ones are damaged', async () => {
  const pair = makePair();
  const { home, dest, targetDisk } = pair;
  await succeed(P, home, dest);
  markedFile(`${home}/photo`, 'THE-PHOTO');
  for (let run = 0; run < 2; run++) await succeed(P, home, dest);
  const names = visible(dest);
  rot(targetDisk, 'THE-PHOTO');
  await json('verify', dest);
  await succeed('prune', '-n', 1, P, home, dest);
  expect(visible(dest)).toEqual([names[0], names[2]]);
});

test('a damaged archive breaks its chain, is not built on, and is made anew with its encryption', async () => {
  const { home } = makePair();
  const [folder, keys] = [scratch(), ageKeys()];
  const [store, encrypt] = [`raw://${folder}`, keys.write];
  markedFile(`${home}/photo`, 'THE-PHOTO');
  for (let run = 0; run < 2; run++) await succeed(P, encrypt, home, store);
  const [full] = visible(folder);
  const spoil = (file) => sh`printf xxxx | dd of=${folder}/${file} bs=1K seek=900 conv=notrunc status=none`;
  spoil(full);
  expect((await json('verify', store)).backups[1].problems[0].problem).toMatch(/chain is broken/);
  expect((await succeed(P, encrypt, home, store)).transfers).toMatchObject([{ parent: null }]);
  expect((await json('verify', '--repair', store)).backups[0].not_repaired_because).toMatch(/--age-recipient/);
  for (let round = 0; round < 2; round++) {
    expect(repaired(await succeed('verify', '--repair', encrypt, store))).toEqual([true, true, undefined]);
    await succeed('verify', '--level', 'full', keys.read, store);
    expect(visible(folder).filter((name) => name.endsWith('.zst.age'))).toHaveLength(3);
    spoil(visible(folder)[0]);
  }
});

test('where the start of a chain cannot be healed, a later archive is made anew in full', async () => {
  const pair = makePair();
  const folder = scratch();
  markedFile(`${pair.home}/photo`, 'THE-PHOTO');
  for (let run = 0; run < 3; run++) await succeed('-N', 1, P, pair.home, `raw://${folder}`);
  damage(`${folder}/${visible(folder)[0]}`, 'THE-PHOTO');
  expect(repaired(await json('verify', '--repair', `raw://${folder}`))).toEqual([false, false, true]);
  loseSource(pair);
  await succeed('restore', `raw://${folder}`, `${makeDisk().path}/home`);
});

test('a repair never replaces a snapshot', async () => {
  const { home, dest, folder, sourceDisk } = makePair();
  markedFile(`${home}/photo`, 'THE-PHOTO');
  await succeed(P, home, dest);
  rot(sourceDisk, 'THE-PHOTO');
  const [verdict] = (await json('verify', '--repair', '--source', dest, folder)).backups;
  expect(verdict.not_repaired_because).toMatch(/it is a snapshot/);
});

test.each(['here', 'confined'])(
  "%s: snapper's backups are repaired in their folders, and a verified run mends its parent",
  async (way) => {
    const { home, dest, targetDisk } = makePair();
    subvolume(`${home}/.snapshots`);
    markedFile(`${home}/photo`, 'THE-PHOTO');
    bySnapper(home, 1);
    await succeed(`${home}/.snapshots`, dest);
    rot(targetDisk, 'THE-PHOTO');
    const store = await reach(way, dest);
    await json('verify', store);
    bySnapper(home, 2);
    expect((await succeed('--verify', `${home}/.snapshots`, store)).transfers).toMatchObject([
      { parent: '1/snapshot' },
    ]);
    expect(repaired(await succeed('verify', '--repair', store))).toEqual([true, undefined]);
    expectSameTree(`${dest}/1/snapshot`, `${home}/.snapshots/1/snapshot`);
    expect(readdirSync(`${dest}/1`).sort()).toEqual(['info.xml', 'snapshot']);
  },
);

test('a backup that has lost its received UUID keeps its place and its record, through repairs and runs', async () => {
  const pair = await rottenPhoto();
  const { home, dest, names } = pair;
  const last = `${dest}/${names[2]}`;
  sh`btrfs property set -f ${last} ro false`;
  expect(repaired(await json('verify', '--repair', dest))).toEqual([true, true, false]);
  expect((await succeed('list', dest)).locations[0].items.map(({ name }) => name)).toEqual(names);
  await succeed(P, home, dest);
  expect(recordsIn(dest)).toHaveLength(4);
  sh`btrfs property set ${last} ro true`;
  await succeed('verify', '--repair', dest);
  expectAllWhole(pair);
});

test('a changed backup without a record is made anew by its name, but not from a snapshot that has faults', async () => {
  const pair = makePair();
  const { home, dest, sourceDisk } = pair;
  sh`touch ${home}/vm; chattr +C ${home}/vm`;
  markedFile(`${home}/vm`, 'THE-MACHINE');
  await succeed(P, home, dest);
  const backup = `${dest}/${visible(dest)[0]}`;
  dropRecords(dest);
  sh`btrfs property set -f ${backup} ro false; touch ${backup}/added; btrfs property set ${backup} ro true`;
  await succeed('verify', '--repair', dest);
  expectAllWhole(pair);

  const identity = shown(backup, 'Received UUID');
  sh`btrfs property set -f ${backup} ro false; touch ${backup}/added`;
  sealAs(backup, identity);
  rot(sourceDisk, 'THE-MACHINE');
  expect((await json('verify', '--level', 'full', '--repair', dest)).backups[0].not_repaired_because).toMatch(
    /faults too/,
  );
  sh`grep -q THE-MACHINE ${backup}/vm`;
});
