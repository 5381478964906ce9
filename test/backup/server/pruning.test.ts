import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { markedFile, rot } from '../../recover/rot.js';
import { json, snapferry, startSnapferry, succeed } from '../../support/cli.js';
import { onCleanup, scratch, snapshot, visible } from '../../support/disk.js';
import { asIf, noise, recordsIn } from '../../support/pasts.js';
import {
  arrivedDaysAgo,
  claimIn,
  makeNas,
  nestedIn,
  outerIn,
  P,
  restoredVersions,
  servedAs,
} from '../../support/server/nas.js';
import { sh, start, until } from '../../support/shell.js';

const sentBy = ({ transfers }): (string | null)[][] => transfers.map(({ snapshot, parent }) => [snapshot, parent]);

test('a prune on the server keeps the owner and the next parent, and the client does not send again what went', async () => {
  const { nas, store, spare, push } = makeNas({ nested: true });
  const laptop = asIf({ host: 'laptop' });
  await push(3, store, laptop);
  const [claim, newest] = [claimIn(store), outerIn(store).at(-1)];
  expect(
    (await succeed('prune', '--dry-run', '-n', 1, nas.path)).retention.filter(({ action }) => action === 'delete'),
  ).toHaveLength(4);
  expect([(await json('prune', store)).error.code, outerIn(store).length]).toEqual(['USAGE', 3]);
  await succeed('prune', '-n', 1, nas.path);
  expect([outerIn(store), nestedIn(store).length, recordsIn(store).length, claimIn(store)]).toEqual([
    [newest],
    1,
    2,
    claim,
  ]);
  expect(await restoredVersions(store, spare)).toBe('3 3');
  const next = await push(1, store, laptop);
  expect([next.transfers.length, next.transfers[0].parent, next.stderr]).toEqual([
    2,
    newest,
    expect.stringContaining('Not sending 2 snapshots'),
  ]);
  expect((await push(1, '--resend', store, laptop)).transfers).toHaveLength(6);
});

test("a prune waits for a client's lock, prunes the other stores meanwhile, and leaves alone what is not ours", async () => {
  const { home, nas, store, push } = makeNas();
  const [other, foreign] = [`${nas.path}/other`, `${nas.path}/foreign`];
  await push(2, store, other, foreign, `raw://${nas.path}/files`, '--full-every', 0);
  await succeed('transfer', P, home, `${store}/inside`);
  sh`rm -r ${foreign}/.snapferry`;
  const holder = start('flock', [`${store}/.snapferry/target.lock`, 'sh', '-c', 'echo held; read x'], { input: null });
  onCleanup(() => holder.child.stdin.end());
  await until(() => holder.output.stdout);
  const { status, errors, warnings } = await json('prune', '-n', 1, nas.path);
  expect([status, errors, warnings]).toMatchObject([
    3,
    [{ code: 'LOCKED' }],
    [expect.stringContaining('only with --prefix')],
  ]);
  expect([store, other, foreign, `${nas.path}/files`].map((each) => outerIn(each).length)).toEqual([2, 1, 2, 2]);
  const waiting = startSnapferry('prune', '--wait', '-n', 1, store);
  await until(() => waiting.output.stderr.includes('Waiting'));
  holder.child.stdin.end();
  expect([(await waiting.finished).status, outerIn(store).length]).toEqual([0, 1]);
  await succeed('prune', '-n', 1, '--prefix', 'home-', foreign);
  expect(outerIn(foreign)).toHaveLength(1);
});

test('a folder is pruned while a client makes its first push, and after it was once taken for a source', async () => {
  const { nas, store, push } = makeNas();
  await push(2);
  await succeed('prune', '--layout', 'native', nas.path);
  sh`mkdir -p ${nas.path}/new/.snapferry; test -d ${nas.path}/.snapshots`;
  await succeed('prune', '-n', 1, nas.path);
  expect(visible(store)).toHaveLength(1);
});

test('a store on a full disk is pruned, and then still remembers what went', async () => {
  const { home, nas, store, push } = makeNas({ disk: { size: '200M', mkfs: ['--mixed'] } });
  noise(`${home}/large`, '10M');
  await push(1, '--no-check-space', store);
  sh`rm ${home}/large`;
  await push(1, '--no-check-space', store);
  sh`cd ${nas.path}; head -c 300M /dev/zero > filler || :; sync -f .; n=0; while head -c 2000 /dev/zero > small$((n++)); do :; done`;
  expect([(await succeed('prune', '-n', 1, store)).warnings, visible(store).length]).toEqual([[], 1]);
  expect((await succeed('-S', P, home, store)).transfers).toEqual([]);
});

test('a prune of a store does not go on into the stores inside it', async () => {
  const { store, push } = makeNas();
  await push(2, store, `${store}/inside`);
  expect((await succeed('prune', '-n', 1, store)).warnings.join()).toContain("not pruned: 'inside'");
  expect([outerIn(store).length, outerIn(`${store}/inside`).length]).toEqual([1, 2]);
});

test('the last backup of a nested subvolume that is gone stays until --delete-gone', async () => {
  const { home, store, push } = makeNas({ nested: true });
  await push(2);
  sh`btrfs -q subvolume delete ${home}/inner`;
  await push();
  await succeed('prune', '-n', 1, store);
  expect(nestedIn(store)).toHaveLength(1);
  await succeed('prune', '-n', 1, '--delete-gone', store);
  await push();
  expect(nestedIn(store)).toEqual([]);
});

test('a server prunes after each push, also under --append-only, and tells its client', async () => {
  const { home, store, spare, push } = makeNas({ nested: true });
  const log = `${scratch()}/log`;
  const server = await servedAs(store, `--append-only --keep-backups keep=2 --log-file ${log}`);
  await push(2, server);
  const { transfers, warnings, stderr } = await push(2, server);
  expect([transfers.length, outerIn(store), nestedIn(store).length]).toEqual([
    2,
    outerIn(`${home}/.snapshots`).slice(2),
    2,
  ]);
  expect([warnings, stderr]).toEqual([
    [expect.stringContaining('a bare count gives no protection')],
    expect.stringContaining('has pruned 2 backups'),
  ]);
  expect(readFileSync(log, 'utf8').match(/Deleted/g)).toHaveLength(4);
  expect((await succeed('status', P, '--recursive', home, server)).volumes[0].targets).toMatchObject([
    { server_keeps: 'keep=2', pending: [] },
  ]);
  expect(await restoredVersions(store, spare, '--snapshot', outerIn(store)[0])).toBe('3 3');
});

test('neither false dates nor a flood push history out of a server with tiers', async () => {
  const { home, store, spare, push } = makeNas({ nested: true });
  await push(3);
  const history = outerIn(store);
  for (const [index, name] of history.entries()) arrivedDaysAgo(store, name, 3 - index);
  for (let day = 10; day < 22; day++) snapshot(home, `${home}/.snapshots/home-${day % 2 ? 2020 : 2090}01${day}-000000`);
  const server = await servedAs(store, '--append-only --keep-backups daily=4');
  expect((await succeed('-S', '--resend', P, home, server)).transfers).toHaveLength(12);
  expect(outerIn(store)).toEqual(expect.arrayContaining(history));
  expect(outerIn(store).length).toBeLessThanOrEqual(6);
  expect(await restoredVersions(store, spare, '--snapshot', history[0])).toBe('1 1');
});

test('a client sends only what the server would keep, and nothing older later on', async () => {
  const { home, store, push } = makeNas({ nested: true });
  await push(4, '-T');
  const server = await servedAs(store, '--keep-backups daily=4');
  const names = outerIn(`${home}/.snapshots`);
  const send = () => succeed('-S', '--recursive', P, home, server);
  expect(sentBy(await send()).map(([name]) => name.replace('+inner', ''))).toEqual([
    names[0],
    names[3],
    names[0],
    names[3],
  ]);
  for (const name of outerIn(store)) arrivedDaysAgo(store, name, 1);
  expect((await send()).transfers).toEqual([]);
});

test('what is deleted by hand on an append-only server is not sent again, but what never arrived is', async () => {
  const { home, store, push } = makeNas();
  await push(2, '-T');
  const server = await servedAs(store, '--append-only');
  await push(1, '-n', 1, server);
  await push(1, '-n', 1, server);
  const names = outerIn(`${home}/.snapshots`);
  sh`btrfs -q subvolume delete ${store}/${names[2]}`;
  expect(sentBy(await succeed('-S', P, home, server)).map(([name]) => name)).toEqual(names.slice(0, 2));
});

test('a repair does not make an old backup a new arrival', async () => {
  const { home, nas, store, push } = makeNas();
  markedFile(`${home}/photo`, 'ROTTEN');
  await push();
  sh`rm ${home}/photo`;
  await push(2);
  rot(nas, 'ROTTEN');
  await succeed('verify', '--repair', store);
  const third = visible(store)[2];
  await push(1, await servedAs(store, '--keep-backups keep=2'));
  expect([visible(store)[0], visible(store).length, sh`ls ${store}/.snapferry`]).toEqual([
    third,
    2,
    expect.not.stringContaining('arrived'),
  ]);
});

test('a server prunes after a push whose client was killed', async () => {
  const { home, store, push } = makeNas();
  await push(3);
  noise(`${home}/large`, '20M');
  const client = startSnapferry(
    '--rate-limit',
    '2M',
    P,
    home,
    await servedAs(store, '--append-only --keep-backups keep=1'),
  );
  await until(() => sh`ls -A ${store}/.snapferry`.includes('unfinished'));
  const last = visible(store).at(-1);
  client.child.kill('SIGKILL');
  await until(() => visible(store).length === 1);
  expect(visible(store)).toEqual([last]);
});

test.each([
  [['--keep-backups', 'daily=7'], 2, 'need --root'],
  [['--qgroup', '1/1'], 2, 'need --root'],
  [['--root', '/tmp', '--keep-backups', 'dayly=7'], 2, 'daily'],
  [['--root', '/tmp', '--read-only', '--keep-backups', 'daily=7'], 2, '--read-only'],
  [['--root', '/tmp', '--keep-backups', 'keep=7'], 0, 'a bare count gives no protection'],
])('serve %j exits with %i and says %s', async (flags, status, words) => {
  expect(await snapferry('serve', flags)).toMatchObject({ status, stderr: expect.stringContaining(words) });
});
