import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { makeDisk, onCleanup, scratch } from '../support/disk.js';
import { ROOT, sh } from '../support/shell.js';
import { ageKeys, gpgKeys } from '../support/stores.js';
import { expectSameTree } from '../support/tree.js';
import { day, P, parentsIn, withDays } from './days.js';

const PARTS = ['--part-size', '64K'];
const atTerminal = (answer) => ['python3', `${ROOT}/test/targets/terminal.py`, answer];

function lockedSshKey(...flags) {
  const key = `${scratch()}/key`;
  sh`ssh-keygen -q -a 1 -N secret -f ${key} ${flags}`;
  return { key, write: ['--age-recipient', `${key}.pub`] };
}

function lockedAgeKey() {
  const { identity, write } = ageKeys();
  sh`${atTerminal('secret')} age --passphrase -o ${identity}.age ${identity}`;
  return { key: `${identity}.age`, write };
}

test.each([
  ['an ssh key', () => lockedSshKey('-t', 'ed25519')],
  ['an ssh key in PEM', () => lockedSshKey('-t', 'rsa', '-b', '2048', '-m', 'PEM')],
  ['an age key', lockedAgeKey],
])('the passphrase of %s is asked for once, right or wrong', async (_kind, makeKey) => {
  const { home, folder, raw } = withDays(1, 2);
  const { key, write } = makeKey();
  const before = readFileSync(key);
  await succeed('-S', P, PARTS, write, home, raw);
  const into = `${makeDisk().path}/home`;
  const restore = (answer) => snapferry('restore', '--age-identity', key, raw, into, { under: atTerminal(answer) });
  expect(await restore('wrong')).toMatchObject({ stdout: '1 1\n', stderr: expect.stringContaining('cannot unlock') });
  expect(await restore('secret')).toMatchObject({ stdout: '1 0\n' });
  expectSameTree(into, `${folder}/${day(2)}`);
  expect(readFileSync(key)).toEqual(before);
});

test("gpg's passphrase is asked for once, at the terminal", async () => {
  const { home, raw } = withDays(1);
  const keys = scratch();
  const env = { GNUPGHOME: keys, GPG_TTY: undefined };
  sh`chmod 700 ${keys}; printf 'pinentry-program /usr/bin/pinentry-tty\ns2k-count 65536\n' > ${keys}/gpg-agent.conf
    gpg --homedir ${keys} --batch --quiet --passphrase secret --quick-generate-key backup@example.org future-default`;
  onCleanup(() => sh`gpgconf --homedir ${keys} --kill all`);
  await succeed('-S', P, PARTS, '--gpg-recipient', 'backup@example.org', home, raw, { env });
  sh`gpgconf --homedir ${keys} --kill gpg-agent`;
  const restored = await snapferry('restore', raw, `${makeDisk().path}/home`, { env, under: atTerminal('secret') });
  expect(restored).toMatchObject({ stdout: '1 0\n' });
});

test('keys come from stdin, from a pipe, and from files as any editor saves them', async () => {
  const { home, raw, expectRestores } = withDays(1, 2);
  const { identity, write } = ageKeys();
  const key = readFileSync(identity, 'utf8');
  await succeed('-S', P, PARTS, '--age-recipient', '-', home, raw, { input: `\uFEFF# mine\r\n ${write[1]} \r\n` });
  await expectRestores(2, '--age-identity', '-', raw, { input: key });
  await expectRestores(2, '--age-identity', '/dev/fd/7', raw, {
    under: ['bash', '-c', `"$@" 7< <(cat ${identity})`, '-'],
  });
  writeFileSync(identity, Buffer.from(`\uFEFF${key.replaceAll('\n', ' \r\n')}`, 'utf16le'));
  await expectRestores(2, '--age-identity', identity, raw);
  writeFileSync(identity, '# no key\nnonsense\n');
  expect((await json('restore', '--age-identity', identity, raw, `${makeDisk().path}/home`)).error.message).toMatch(
    new RegExp(`${identity}.*line 2`),
  );
});

test('a new recipient starts a new chain, however the keys are named', async () => {
  const { home, raw, addDay, expectRestores } = withDays();
  const [one, two, file] = [ageKeys(), ageKeys(), `${scratch()}/recipients`];
  let days = 0;
  const isFull = async (...flags) => {
    addDay(++days, '1K');
    return parentsIn(await succeed('-S', P, flags, home, raw))[0] === null;
  };
  const inFile = (...keys) =>
    writeFileSync(file, keys.map(({ write }) => write[1]).join('\n')) ?? ['--age-recipient', file];
  expect([await isFull(), await isFull(one.write), await isFull(inFile(one))]).toEqual([true, true, false]);
  expect([await isFull(inFile(one, two)), await isFull(two.write, one.write)]).toEqual([true, false]);
  // The key that stays opens the whole chain.
  expect(await isFull(two.write)).toBe(false);
  await expectRestores(days, two.read, raw);
  addDay(++days, '1K');
  expect(parentsIn(await succeed('--dry-run', '-S', P, one.write, home, raw))).toEqual([null]);
  expect(parentsIn(await succeed('-S', P, home, raw))).toEqual([null]);
});

test('under keyboxd, --gpg-keyring decides which key a name means, and another key starts a new chain', async () => {
  const { home, raw, addDay, expectRestores } = withDays(1, 2);
  const [first, second, own] = [gpgKeys(), gpgKeys(), scratch()];
  sh`chmod 700 ${own}; echo use-keyboxd > ${own}/common.conf`;
  onCleanup(() => sh`${ROOT}/.tools/bin/gpgconf --homedir ${own} --kill all`);
  const env = { GNUPGHOME: own, PATH: `${ROOT}/.tools/bin:${process.env.PATH}` };
  const run = (keys) => succeed('-S', P, keys.write, '--gpg-keyring', `${keys.home}/pubring.kbx`, home, raw, { env });
  expect(parentsIn(await run(first))).toEqual([null, day(1)]);
  addDay(3);
  expect(parentsIn(await run(second))).toEqual([null]);
  await expectRestores(3, raw, { env: second.env });
});

test('with an identity, a restore refuses what is not encrypted, whatever it is called', async () => {
  const { home, directory, raw, expectRestores } = withDays(1);
  const { read } = ageKeys();
  const { env } = gpgKeys();
  await succeed('-S', P, home, raw);
  const refusal = async (...flags) =>
    (await json('restore', read, flags, raw, `${makeDisk().path}/home`, { env })).error?.message;
  for (const flags of [[], ['--salvage'], ['--path', 'greeting']])
    expect(await refusal(flags)).toContain('not encrypted');
  await expectRestores(1, read, '--allow-unencrypted', raw);
  expect((await succeed('find', read, 'greeting', raw)).stderr).toContain('not encrypted');
  for (const level of ['stream', 'full']) {
    const { warnings, stderr } = await succeed('verify', '--level', level, read, raw);
    expect([warnings, stderr.match(/not encrypted/g)?.length]).toEqual([[expect.stringContaining(day(1))], 1]);
  }

  const [part, manifest] = ['btrfs.zst', 'manifest.json'].map((ending) => `${directory}/${day(1)}.${ending}`);
  sh`gpg --homedir ${env.GNUPGHOME} --batch --quiet --store ${part}; rm ${part}`;
  const parts = [
    {
      file: `${day(1)}.btrfs.zst.gpg`,
      size: readFileSync(`${part}.gpg`).length,
      sha256: sh`sha256sum < ${part}.gpg`.slice(0, 64),
    },
  ];
  writeFileSync(
    manifest,
    JSON.stringify({ ...JSON.parse(readFileSync(manifest, 'utf8')), encodings: ['zst', 'gpg'], parts }),
  );
  for (const flags of [[], ['--salvage']]) expect(await refusal(flags)).toContain('as if it were encrypted');
});
