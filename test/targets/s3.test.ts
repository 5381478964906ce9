import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, startSnapferry, succeed } from '../support/cli.js';
import { makeDisk, scratch } from '../support/disk.js';
import { ROOT, sh, start, until } from '../support/shell.js';
import { day, P, parentsIn, withDays } from './days.js';
import { useS3 } from './s3-server.js';

const makeBucket = useS3();
const PARTS = ['--part-size', '256K'];
const isPart = (key) => key.includes('.btrfs');
const part = (number, ending = '') => `${day(number)}.btrfs.zst${ending}`;
const repeated = (keys) => keys.filter((key, index) => keys.indexOf(key) !== index);

test('each object is written once, under its final name, and the manifest last', async () => {
  const { home, addDay, expectRestores } = withDays();
  const { url, env, front, objects } = await makeBucket();
  addDay(1, '600K');
  await succeed('-S', P, PARTS, home, url, { env });
  expect(front.written.filter((key) => !key.startsWith('.snapferry/'))).toEqual([
    ...['', '.0002', '.0003'].map((ending) => part(1, ending)),
    `${day(1)}.manifest.json`,
  ]);
  expect([front.written.at(-1), repeated(front.written)]).toEqual([`${day(1)}.manifest.json`, []]);
  await expectRestores(1, url, { env });
  addDay(2, '1K');
  await succeed('-S', P, '-I', '-n', 1, home, url, { env });
  expect(objects().filter((key) => key.includes(day(1)) || /upload|removing/.test(key))).toEqual([]);
});

test('a key that can only add and list backs up, goes on after a kill, and loses nothing to a prune', async () => {
  const { home, addDay, expectRestores } = withDays();
  const { url, adminUrl, env, front, objects } = await makeBucket({ rights: 'add and list' });
  addDay(1, '700K');
  const args = ['-S', P, PARTS, home, url, { env }];
  // The second part arrives, and its note does not.
  const run = startSnapferry(...args);
  front.fault = (_method, key) => key.endsWith('_2.json') && run.child.kill('SIGKILL') && 503;
  await run.finished;
  front.fault = undefined;
  expect((await json('list', adminUrl, { env })).locations).toMatchObject([{ items: [], unrecognised: [] }]);
  expect(await succeed('--verify', ...args)).toMatchObject({
    transfers: [{ resumed_bytes: 256 * 1024, verified: 'stream' }],
    warnings: expect.arrayContaining([expect.stringContaining('the key may not read')]),
  });
  addDay(2, '1K');
  expect(parentsIn(await succeed(...args))).toEqual([day(1)]);
  await expectRestores(2, adminUrl, { env });

  addDay(3, '1K');
  expect(await json('-I', '-n', 1, ...args)).toMatchObject({
    transfers: [{ status: 'done' }],
    error: { message: expect.stringContaining('the key may not delete') },
  });
  expect((await succeed('verify', adminUrl, { env })).backups).toHaveLength(3);
  expect(repeated(front.written)).toEqual([]);
  const elsewhere = { env: { ...env, SNAPFERRY_STATE_DIR: scratch() } };
  expect((await json('list', url, elsewhere)).error.message).toContain('this machine has no copy');
  await succeed('prune', '-n', 1, adminUrl, { env });
  expect(objects().filter((key) => key.includes(day(1)) || key.includes(day(2)))).toEqual([]);
});

test('only the parts go to a cold class, and restore and verify say what to thaw', async () => {
  const { home, expectRestores } = withDays(1, 2, 3);
  const { url, env, front } = await makeBucket({ settings: 'storage_class = DEEP_ARCHIVE' });
  const { transfers, warnings } = await succeed('-S', P, '--verify', '--full-every', 1, home, url, { env });
  expect([parentsIn({ transfers }), warnings.join()]).toEqual([[null, day(1), null], expect.stringContaining('cold')]);
  expect([...front.cold.keys()]).toEqual([1, 2, 3].map((number) => part(number)));

  const named = ({ error }) => [error.code, [1, 2, 3].filter((number) => error.message.includes(part(number)))];
  expect(named(await json('verify', url, { env }))).toEqual(['COLD_STORAGE', [1, 2, 3]]);
  const refused = await json('restore', '--dry-run', '--snapshot', day(2), url, `${makeDisk().path}/home`, { env });
  expect(named(refused)).toEqual(['COLD_STORAGE', [1, 2]]);
  await start('sh', ['-c', refused.error.hint.replace(/.*?: /, '')], { env }).finished;
  expect([...front.thawed].sort()).toEqual([part(1), part(2)]);
  await expectRestores(2, '--snapshot', day(2), url, { env });

  // A bucket's own rule can move the small files too.
  for (const key of front.written) front.cold.set(key, 'GLACIER');
  expect((await succeed('status', '-p', 'home-', home, url, { env })).volumes[0].targets).toMatchObject([
    { backup_count: 3, damaged: [] },
  ]);
});

test('a 503 and a stall are interruptions that keep the parts', async () => {
  const { home, addDay, expectRestores } = withDays();
  const { url, env, front } = await makeBucket();
  addDay(1, '900K');
  const args = ['-S', P, PARTS, home, url, { env }];
  front.fault = (method, key) => method === 'PUT' && key === part(1, '.0002') && 'stall';
  expect((await json('--stall-timeout', 2, '--retries', 0, ...args)).error).toMatchObject({
    code: 'LINK_LOST',
    message: expect.stringContaining('no data for 2 s'),
  });
  // Each attempt gets one part further, and so one retry is enough.
  const busy = new Map([part(1, '.0003'), part(1, '.0004')].map((key) => [key, undefined]));
  const run = startSnapferry('--json', '--retries', 1, ...args);
  front.fault = (_method, key) => {
    const attempt = run.output.stderr.split('trying again').length;
    if (busy.has(key)) busy.set(key, busy.get(key) ?? attempt);
    return busy.get(key) === attempt && 503;
  };
  expect(JSON.parse((await run.finished).stdout).transfers).toMatchObject([
    { status: 'done', attempts: 3, resumed_bytes: 3 * 256 * 1024 },
  ]);
  expect(repeated(front.written.filter(isPart))).toEqual([]);
  await expectRestores(1, url, { env });
});

test("version 1's archives are restored, and an upload that was staged is finished", async () => {
  const { home, directory, raw, addDay, expectRestores } = withDays();
  const { url, env, folder, admin, objects } = await makeBucket();
  admin('copy', `${ROOT}/test/fixtures/v1/store`, `${folder}-v1`);
  const into = `${makeDisk().path}/home`;
  await succeed('restore', `${url}-v1`, into, { env });
  expect(readFileSync(`${into}/greeting`, 'utf8')).toBe('hello\nagain\n');

  // A folder has its unfinished uploads as every store had them.
  addDay(1, '900K');
  const run = startSnapferry('-S', P, PARTS, '--rate-limit', '400K', home, raw);
  await until(() => sh`ls ${directory}/.snapferry 2>&1 || :`.includes('part-2'));
  run.child.kill('SIGKILL');
  await run.finished;
  admin('copy', directory, folder);
  expect((await succeed('-S', P, PARTS, home, url, { env })).transfers[0].resumed_bytes).toBeGreaterThan(256 * 1024);
  expect(objects().filter((key) => /part-|upload/.test(key))).toEqual([]);
  await expectRestores(1, url, { env });
});

test('without a network, an optional bucket is away', async () => {
  const { home } = withDays();
  const { url, env } = await makeBucket();
  const config = `${scratch()}/config.toml`;
  sh`printf '[[volumes]]\npath = "%s"\n[[volumes.targets]]\npath = "%s"\noptional = true\n' ${home} ${url} > ${config}`;
  const offline = { env: { ...env, RCLONE_LOW_LEVEL_RETRIES: undefined }, under: ['unshare', '--net'] };
  expect((await succeed('run', '-c', config, offline)).warnings).toEqual([
    expect.stringContaining('skipping the optional'),
  ]);
});
