import { expect, test } from 'vitest';
import { json, succeed } from '../../support/cli.js';
import { makeDisk, shown, snapshot, visible } from '../../support/disk.js';
import { dropRecords, recordsIn, subvolume } from '../../support/pasts.js';
import { claimIn, makeNas, nestedIn, outerIn, P, restoredVersions, servedAs } from '../../support/server/nas.js';
import { expectForbidden, request, talk } from '../../support/server/talk.js';
import { sh } from '../../support/shell.js';

const flagsFor = (store: string): string[] => ['--root', store, '--append-only'];
const writing = (store: string, file: string, content = {}) => [
  'writeFile',
  { path: `${store}/.snapferry/${file}`, text: JSON.stringify({ version: 1, ...content }) },
];
const receiving = (directory: string, name: string, uuid = '30313233-3435-3637-3839-616263646566') => [
  'receive',
  { directory, name, uuid, parents: [], skipXattrs: [], link: { compress: false, stallSeconds: 0 } },
];

test("nothing can be attached to an earlier backup, and the server's own notes cannot be forged", async () => {
  const { store, push } = makeNas();
  await push(1, await servedAs(store, '--append-only'));
  const backup = `${store}/${visible(store)[0]}`;
  const identity = shown(backup, 'Received UUID');
  const notes = ['flags', 'skipped-xattrs', 'late'].map((kind) => `${identity}.${kind}.json`);
  const own = [
    'series-home-.pruned.json',
    'series-home-.verified.json',
    'closed.json',
    'copy-of-series-home-.source.json',
    'identity.json',
    `arrived-v1_${'0'.repeat(36)}_1_1.json`,
  ];
  const before = sh`ls -AR ${store}`;
  await expectForbidden(flagsFor(store), [
    ...[...notes, `damaged-v1_${identity}_00000000.json`, ...own, `./${notes[0]}`].map((file) => writing(store, file)),
    ['writeFile', { path: `${store}/.snapferry/${notes[0]}/info.xml`, text: '' }],
    ['prepareFolder', { directory: `${store}/.snapferry/${notes[0]}` }],
    receiving(`${store}/.snapferry`, notes[0]),
    receiving(store, `.snapferry/${notes[0]}`),
    receiving(store, 'home-20000101-000000', identity),
    ['snapshot', { source: backup, path: `${store}/.snapferry/${notes[0]}`, keepIdentity: false }],
    ['snapshot', { source: backup, path: `${store}/home-20000101-000000`, keepIdentity: true }],
  ]);
  expect(sh`ls -AR ${store}`).toBe(before);
});

test('a claim cannot be broken, nor move or nest the backups that are there', async () => {
  const { store, spare, push } = makeNas({ nested: true });
  const server = await servedAs(store, '--append-only');
  const format = ['--timestamp-format', '%Y.%m.%d.%H%M%S'];
  await push(2, format, server);
  dropRecords(store);
  const listed = async () => (await succeed('list', store)).locations[0].items;
  const before = await listed();
  const [outer, nested] = [claimIn(store), claimIn(store, 'home+inner-')];
  await expectForbidden(flagsFor(store), [
    writing(store, 'series-home-.target.json'),
    writing(store, 'series-home-.target.json', { ...outer, prefix: 'other-' }),
    writing(store, 'series-home-.target.json', { ...outer, padding: ' '.repeat(40_000) }),
    writing(store, 'series-x-.target.json', { ...outer, prefix: 'x-', nestedIn: { prefix: 'home-', path: 'docs' } }),
  ]);
  const rewrites = [
    writing(store, 'series-home-.target.json', {
      ...outer,
      timestampFormat: '%Y%m%d',
      nestedIn: { prefix: 'x-', path: 'y' },
    }),
    writing(store, 'series-home+inner-.target.json', { ...nested, nestedIn: undefined }),
  ];
  expect(
    (
      await talk(
        flagsFor(store),
        rewrites.map((each) => request(...each)),
      )
    ).replies,
  ).toEqual([{}, {}]);
  expect([await listed(), await restoredVersions(store, spare)]).toEqual([before, '2 2']);
  await push(1, '--timestamp-format', '%F_%H%M%S', server);
  expect([outerIn(store).length, await restoredVersions(store, spare)]).toEqual([3, '3 3']);
});

test('a claim cannot take backups without records into another series', async () => {
  const { store, push } = makeNas();
  await push();
  dropRecords(store);
  const century = `home-${visible(store)[0].slice(5, 7)}`;
  await expectForbidden(flagsFor(store), [
    writing(store, `series-${century}.target.json`, {
      ...claimIn(store),
      prefix: century,
      timestampFormat: '%y%m%d-%H%M%S',
    }),
  ]);
});

test.each([true, false])(
  'what a later push names as a nested subvolume is no part of an earlier backup (records: %s)',
  async (hasRecords) => {
    const { source, home, store, off, spare, push } = makeNas();
    const server = await servedAs(store, '--append-only');
    await push(1, server);
    if (!hasRecords) dropRecords(store);
    const [old] = visible(store);
    const planted = `${source.path}/planted`;
    subvolume(planted);
    sh`echo planted > ${planted}/version`;
    const claim = { ...claimIn(store), prefix: 'home+inner-', nestedIn: { prefix: 'home-', path: 'inner' } };
    await talk(flagsFor(store), [request(...writing(store, 'series-home+inner-.target.json', claim))]);
    snapshot(planted, `${planted}/.snapshots/${old.replace('home', 'home+inner')}`);
    await succeed('-S', '--adopt', '-p', 'home+inner-', planted, server);
    expect([nestedIn(store).length, claimIn(store, 'home+inner-').nestedIn]).toEqual([1, claim.nestedIn]);
    await succeed('copy', store, off);
    for (const each of [store, off]) expect(await restoredVersions(each, spare, '--snapshot', old)).toBe('1');
    await succeed(P, home, server);
  },
);

test('nested backups that come in the same push as an outer one without a list of them are a part of it', async () => {
  const { home, store, spare, push } = makeNas({ nested: true });
  const server = await servedAs(store, '--append-only');
  await push(1, server);
  await push(2, '-T');
  dropRecords(`${home}/.snapshots`);
  await succeed('-S', '--recursive', P, home, server);
  expect([recordsIn(store).length, await restoredVersions(store, spare, '--snapshot', outerIn(store)[1])]).toEqual([
    6,
    '2 2',
  ]);
});

test('an append-only server still takes the note of xattrs that it left out of a new backup', async () => {
  const { home } = makeNas();
  const store = makeDisk({ options: 'noacl' }).path;
  sh`touch ${home}/file; setfacl -m u:7:r ${home}/file`;
  const report = await json('--skip-xattr', 'system.posix_acl_access', P, home, await servedAs(store, '--append-only'));
  expect([report.errors, sh`ls ${store}/.snapferry`]).toEqual([[], expect.stringContaining('skipped-xattrs')]);
});
