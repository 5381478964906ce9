import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { SILENT } from '../../src/base/context.js';
import { readKnownTarget } from '../../src/series/known-targets.js';
import { foldersWithRestores } from '../../src/series/restore-base.js';
import { LocalCopies } from '../../src/targets/archive/rclone/copies.js';
import { json, succeed } from '../support/cli.js';
import { makeDisk, makePair, onCleanup, scratch, shown, snapshot, visible } from '../support/disk.js';
import { dropRecords } from '../support/pasts.js';
import { makeNas, nestedIn, outerIn, restoredVersions } from '../support/server/nas.js';
import { request, talk } from '../support/server/talk.js';
import { ROOT, sh } from '../support/shell.js';

// What a release stored must open in every later one. These files are never regenerated.
const V1 = `${ROOT}/test/fixtures/v1`;

function storeCopy() {
  const directory = scratch();
  sh`cp -r ${V1}/store/. ${directory}; chmod -R go-w ${directory}`;
  return directory;
}

test('an archive store of version 1 is verified and restored, with its parts, chain, nesting and flags', async () => {
  const raw = `raw://${storeCopy()}`;
  const into = `${makeDisk().path}/home`;
  expect((await succeed('verify', '--level', 'full', '--scratch', scratch(), raw)).backups).toHaveLength(4);
  expect((await succeed('restore', raw, into)).nested).toEqual(['inner']);
  expect(sh`cd ${into}; cat greeting inner/file; wc -c < zeros; lsattr greeting | tr -d -`).toBe(
    'hello\nagain\nnested\n100000\nd greeting',
  );
});

test("version 1's owner record and store identity still hold", async () => {
  const { home } = makePair();
  const directory = storeCopy();
  expect((await json('-p', 'home-', home, `raw://${directory}`)).error.message).toContain(
    "belongs to 'fixture:/mnt/home'",
  );
  await succeed('-p', 'other-', home, `raw://${directory}`);
  const { uuid } = JSON.parse(readFileSync(`${V1}/store/.snapferry/identity.json`, 'utf8'));
  expect(sh`cat ${home}/.snapshots/.snapferry/series-other-.source.json`).toContain(uuid);
});

test("version 1's source state and shell ledger still pin a snapshot and give a parent", async () => {
  const { folder, sourceDisk } = makePair();
  const [newest] = visible(`${V1}/store`)
    .filter((name) => /^home-.*zst$/.test(name))
    .slice(-1);
  const stream = (name) => sh`zstd -dc ${V1}/store/${name}.btrfs.zst* | btrfs -q receive ${folder}`;
  sh`mkdir -p -m 700 ${folder} ${folder}/.snapferry; cp ${V1}/source/* ${folder}/.snapferry`;
  // In one transaction, the kernel could not tell the source's files from those that are received.
  sh`sync -f ${folder}`;
  for (const name of visible(`${V1}/store`).filter((each) => /^home-.*manifest/.test(each)))
    stream(name.replace('.manifest.json', ''));
  snapshot(`${sourceDisk.path}/home`, `${folder}/home-20990101-000000`);
  const { transfers, retention } = await succeed(
    '--dry-run',
    '-S',
    '-N',
    1,
    '-p',
    'home-',
    `${sourceDisk.path}/home`,
    'shell://cat > /dev/null',
  );
  const pinned = newest.replace('.btrfs.zst', '');
  expect(transfers).toMatchObject([{ parent: pinned }]);
  expect(retention.find(({ name }) => name === pinned).reasons).toContain('pinned for raw:///mnt/store');
});

test("version 1's interrupted prune shows no damage, and is finished", async () => {
  const { home } = makePair();
  const directory = storeCopy();
  const [name, note] = ['home-20261220-080348', 'series-home-.pruning.json'];
  const { uuid } = JSON.parse(readFileSync(`${directory}/${name}.manifest.json`, 'utf8'));
  sh`cd ${directory}; cp ${V1}/pruning/${note} .snapferry; mv ${name}.manifest.json .snapferry/${name}.manifest.json.removing`;
  expect((await succeed('verify', `raw://${directory}`)).backups).toHaveLength(3);
  await succeed('--adopt', '-n', 9, '-p', 'home-', home, `raw://${directory}`);
  expect(sh`ls -AR ${directory}`).not.toMatch(new RegExp(`${name}|${uuid}|${note}`));
});

test("version 1's unfinished upload is cleared away, and its record of skipped xattrs is honoured", async () => {
  const { home, dest } = makePair({ target: { options: 'noacl' } });
  const directory = storeCopy();
  sh`cp ${V1}/unfinished/* ${directory}/.snapferry; setfacl -m u:7:r ${home}/greeting`;
  await succeed('--adopt', '-p', 'home-', home, `raw://${directory}`);
  expect(sh`ls ${directory}/.snapferry`).not.toMatch(/upload|part/);
  await succeed('-S', '--skip-xattr', 'system.posix_acl_access', '-p', 'home-', home, dest);
  sh`rm ${dest}/.snapferry/*.skipped-xattrs.json; cp ${V1}/skipped/* ${dest}/.snapferry`;
  await succeed('verify', '--level', 'full', dest);
});

test("version 1's unfinished upload in place is no archive, and is cleared away", async () => {
  const { home } = makePair();
  const directory = storeCopy();
  sh`cp -r ${V1}/unfinished-in-place/. ${directory}`;
  expect((await succeed('verify', `raw://${directory}`)).backups).toHaveLength(4);
  const [first] = visible(`${V1}/unfinished-in-place`);
  await succeed('--adopt', '-p', 'home-', home, `rclone::local:${directory}`);
  expect(sh`ls -AR ${directory}`).not.toContain(first.replace('.btrfs.zst', ''));
});

test("version 1's copies of a bucket's small files are still found", () => {
  vi.stubEnv('SNAPFERRY_STATE_DIR', `${V1}/state`);
  onCleanup(vi.unstubAllEnvs);
  const text = readFileSync(`${V1}/store/.snapferry/identity.json`, 'utf8');
  const copyOf = (md5) => new LocalCopies('s3:bucket/home').matching('.snapferry/identity.json', text.length, md5);
  expect([copyOf(sh`printf %s ${text} | md5sum`.slice(0, 32)), copyOf('0'.repeat(32))]).toEqual([text, undefined]);
});

test("version 1's records order a store against its names, and say what belongs to a backup", async () => {
  const directory = scratch();
  sh`cp -r ${V1}/records/. ${directory}; chmod -R go-w ${directory}`;
  const into = `${makeDisk().path}/home`;
  const { nested, stderr } = await succeed('restore', `raw://${directory}`, into);
  expect([nested, sh`cat ${into}/greeting ${into}/inner/file`]).toEqual([['inner'], 'newer\nnewer']);
  expect(stderr).toMatch(/excluded.*'cache'/);
  // The claim still knows the format of the older names.
  sh`rm ${directory}/.snapferry/record-*`;
  expect((await succeed('verify', `raw://${directory}`)).backups).toHaveLength(4);
});

test("version 1's memory of a target still has its disk and its mount point", () => {
  vi.stubEnv('SNAPFERRY_STATE_DIR', `${V1}/state`);
  onCleanup(vi.unstubAllEnvs);
  const { uuid } = JSON.parse(readFileSync(`${V1}/records/.snapferry/identity.json`, 'utf8'));
  expect(readKnownTarget('raw:///mnt/backup/store', SILENT)).toMatchObject({
    disks: [uuid],
    mountPoint: '/mnt/backup',
  });
});

test("version 1's note of damage still marks its archive, and its note of a restore still names the folder", async () => {
  const directory = storeCopy();
  sh`cp ${V1}/damage/* ${directory}/.snapferry`;
  const { backups } = await json('verify', '--level', 'metadata', `raw://${directory}`);
  expect(backups.flatMap(({ problems }) => problems)).toEqual([
    { path: 'home-20261220-080348.btrfs.zst', problem: 'it does not match its SHA-256' },
  ]);
  vi.stubEnv('SNAPFERRY_STATE_DIR', `${V1}/state`);
  onCleanup(vi.unstubAllEnvs);
  expect(foldersWithRestores([])).toEqual(['/mnt/pool']);
});

test("version 1's notes of a server still pin, date, hold back and close what they did", async () => {
  const { store, spare, push } = makeNas({ nested: true });
  await push(3);
  const [outer, nested] = [outerIn(store), nestedIn(store)];
  const identityOf = (name: string): string => shown(`${store}/${name}`, 'Received UUID');
  const [PINNED, PRUNED] = ['25856d83-17e9-8942-842b-cdbc6786f47f', '3b2b29ab-dcad-d843-9ea6-aa180be51926'];
  const install = (files: string, identities: Record<string, string>): void => {
    const renamed = (text: string): string =>
      Object.entries(identities).reduce((all, [old, own]) => all.replaceAll(old, own), text);
    for (const file of readdirSync(`${V1}/server`).filter((each) => each.includes(files)))
      writeFileSync(`${store}/.snapferry/${renamed(file)}`, renamed(readFileSync(`${V1}/server/${file}`, 'utf8')));
  };
  install('series-', { [PINNED]: identityOf(outer[0]), [PRUNED]: identityOf(outer[1]) });
  install('arrived', { [PINNED]: identityOf(outer[2]) });
  expect((await succeed('status', '-p', 'home-', store)).stores[0].series[1]).toMatchObject({
    last_verify: '2026-12-25T03:48:04.086Z',
    newest: { time: '2023-11-14T22:13:20.000Z' },
  });
  expect((await succeed('prune', '--dry-run', '-n', 1, store)).retention[0].reasons).toEqual([
    'pinned for /mnt/offsite',
  ]);

  install('late', { [PINNED]: identityOf(nested[0]) });
  dropRecords(store);
  expect(await restoredVersions(store, spare, '--snapshot', outer[0])).toBe('1');

  install('closed', {});
  const note = (name: string) =>
    request('writeFile', { path: `${store}/.snapferry/${identityOf(name)}.skipped-xattrs.json`, text: '' });
  const { replies } = await talk(['--root', store, '--append-only'], [note(outer[0]), note(nested[2])]);
  expect(replies.map(({ error }) => error?.code)).toEqual(['FORBIDDEN', undefined]);

  sh`btrfs -q subvolume delete ${store}/${outer[1]}`;
  expect((await push()).transfers).toHaveLength(2);
});
