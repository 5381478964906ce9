import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { parseConfig } from '../../src/config/load.js';
import { armbian } from '../image/cards.js';
import { markedFile, rot } from '../recover/rot.js';
import { succeed } from '../support/cli.js';
import { makeDisk, makePair, onCleanup, scratch, visible } from '../support/disk.js';
import { codeBlocks, docExample, PAGES } from '../support/docs.js';
import { volume, writeConfig } from '../support/setups.js';
import { BIN, bash, command, ROOT, sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';

test.each([
  ['README.md', 'snapferry restore'],
  ['config.md', '-N 24'],
  ['space.md', '--keep-free'],
  ['history.md', 'unpin'],
  ['estimates.md', '--check-space'],
  ['verify.md', '--repair'],
  ['verify.md', '--verify'],
  ['verify.md', '--max-time'],
  ['copy.md', '--dry-run'],
  ['archives.md', 'age-keygen'],
  ['scripting.md', '--json'],
  ['excluding.md', '--exclude-caches'],
  ['holds.md', '--max-change'],
])('the example in %s with %s runs', async (page, marker) => {
  const { home, dest } = makePair();
  const [pool, files] = [makeDisk().path, scratch()];
  sh`mkdir ${home}/alice; echo notes > ${home}/alice/notes.txt; ln -s ${BIN} ${files}/snapferry`;
  await succeed(home, dest);
  const paths = {
    '/mnt/backup': dest,
    '/mnt/offsite': `${pool}/offsite`,
    '/mnt/pool/home': `${pool}/home`,
    '/mnt/pool': pool,
    '/mnt/usb': files,
    '/root/': `${files}/`,
    '/tmp/': `${files}/`,
    '/home': home,
  };
  const { status, stderr } = await bash`PATH=${files}:$PATH; eval ${docExample(page, marker, paths)}`;
  expect(status, stderr).toBe(0);
  expect(visible(dest).length).toBeGreaterThan(0);
});

/** Each situation of restore.md: how it comes about, and what must be so after the page's commands. */
const SITUATIONS = {
  'snapferry find': { before: 'rm $home/alice/notes.txt', restored: '$files/notes.txt' },
  'snapferry list': { before: ':', restored: '$pool/home/alice/notes.txt' },
  '--replace': {
    before: 'btrfs -q subvolume create $pool/@; btrfs subvolume set-default $pool/@',
    restored: '$pool/@/alice/notes.txt',
  },
  '--salvage': { before: ':', restored: '$pool/home/alice/notes.txt', rots: true },
  '--volume': { before: ':', restored: '$files/from-config.txt' },
};

test('each example in restore.md has a situation', () => {
  const markers = Object.keys(SITUATIONS);
  expect(codeBlocks('docs/restore.md', 'sh').map((code) => markers.find((each) => code.includes(each)))).toEqual(
    markers,
  );
});

test.each(Object.entries(SITUATIONS))(
  'the example in restore.md with %s gets the file back',
  async (marker, situation) => {
    const { home, dest, targetDisk } = makePair();
    const [pool, files] = [makeDisk().path, scratch()];
    sh`mkdir ${home}/alice; ln -s ${BIN} ${files}/snapferry`;
    markedFile(`${home}/alice/notes.txt`, 'THE-NOTES');
    sh`cp ${home}/alice/notes.txt ${files}/original`;
    await succeed(home, dest);
    if (situation.rots) rot(targetDisk, 'THE-NOTES');
    const example = docExample('restore.md', marker, {
      '/etc/snapferry/config.toml': writeConfig(volume(home, [dest])),
      '/mnt/backup': dest,
      '/mnt/pool/home': `${pool}/home`,
      '/mnt/pool': pool,
      '/tmp/': `${files}/`,
      '/home': home,
    });
    const script = `${situation.before}\n${example}\ncmp $files/original ${situation.restored}`;
    const { status, stderr } = await bash`PATH=${files}:$PATH home=${home} pool=${pool} files=${files}; eval ${script}`;
    expect(status, stderr).toBe(0);
  },
);

/** Runs an example with `flags` added to each call. */
async function runWith(flags, example) {
  const ours = command`case "$*" in 'image verify'*) ${BIN} "$@" ;; *) ${BIN} "$@" ${flags} ;; esac`;
  const { status, stderr } = await bash`eval ${`snapferry() { ${ours}; }; ${example}`}`;
  expect(status, stderr).toBe(0);
}

test('the example in remote.md runs', async () => {
  const { home, dest, sourceDisk } = makePair();
  const { url, flags } = await startSshd(scratch(), onCleanup);
  sh`btrfs -q subvolume create ${sourceDisk.path}/srv`;
  const places = {
    'ssh://backup@nas/backups/laptop': url(`${dest}-push`),
    'ssh://root@server/srv': url(`${sourceDisk.path}/srv`),
    'ssh://nas/backups/srv': url(`${dest}-relay`),
    '/mnt/backup': `${dest}-pull`,
    '/home': home,
  };
  await runWith(flags, docExample('remote.md', '# push', places));
  expect(['push', 'pull', 'relay'].map((way) => visible(`${dest}-${way}`).length)).toEqual([1, 1, 2]);
});

test('the example in images.md runs', async () => {
  const { root, image } = armbian();
  const card = `${scratch()}/card`;
  await runWith(
    ['--root', root],
    docExample('images.md', '--dry-run', { '/mnt/usb/board.img': image, '/dev/sdX': card }),
  );
  await succeed('image', 'verify', card);
});

test("the manual's config files are valid", () => {
  const examples = PAGES.flatMap((page) =>
    codeBlocks(page, 'toml')
      .filter((code) => !code.startsWith('[[volumes.'))
      .map((code) => [code, page]),
  );
  expect(examples.length).toBeGreaterThan(0);
  for (const [code, page] of examples) expect(parseConfig(code, page).warnings).toEqual([]);
});

test("the manual's links lead somewhere", () => {
  const anchors = (path) =>
    [...readFileSync(path, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = PAGES.flatMap((page) =>
    [...readFileSync(`${ROOT}/${page}`, 'utf8').matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].flatMap(
      ([link, file, anchor]) => {
        const path = file ? join(ROOT, dirname(page), file) : `${ROOT}/${page}`;
        return existsSync(path) && (!anchor || anchors(path).includes(anchor)) ? [] : `${page}: ${link}`;
      },
    ),
  );
  expect(broken).toEqual([]);
});
