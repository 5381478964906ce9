import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { hasFastAes, preferFastCipher } from '../../src/hosts/ssh/ciphers.js';
import { succeed } from '../support/cli.js';
import { makeDisk, onCleanup, scratch } from '../support/disk.js';
import { writeConfig } from '../support/setups.js';
import { startSshd } from '../support/sshd.js';

const IS_FAST = hasFastAes(readFileSync('/proc/cpuinfo', 'utf8'));

test.each([
  ['x86', 'processor\t: 0\nflags\t\t: fpu pclmulqdq aes avx\n', true],
  ['an old x86', 'flags\t\t: fpu sse2 ssse3\n', false],
  ['a Raspberry Pi 5', 'Features\t: fp asimd aes pmull sha1 crc32\n', true],
  ['a Raspberry Pi 4', 'Features\t: fp asimd evtstrm crc32 cpuid\n', false],
  ['one that says nothing', '', false],
])('AES on %s', (_, cpuInfo, isFast) => {
  expect(hasFastAes(cpuInfo)).toBe(isFast);
});

test.each([
  ['nobody has chosen', [], '', IS_FAST ? 'aes128-gcm@openssh.com' : 'chacha20-poly1305@openssh.com'],
  ['the user has chosen', ['--ssh-opt', 'Ciphers=aes256-ctr,aes128-gcm@openssh.com'], '', 'aes256-ctr'],
  ['the server lacks AES-GCM', [], 'Ciphers aes192-ctr', 'aes192-ctr'],
])('the cipher when %s', async (_, flags, more, cipher) => {
  const server = await startSshd(scratch(), onCleanup, { more: `LogLevel DEBUG1\n${more}` });
  await succeed('list', server.flags, flags, server.url(makeDisk().path));
  expect(/client->server cipher: (\S+)/.exec(server.log())?.[1]).toBe(cipher);
});

test("a choice in ssh's config file counts for its host alone", () => {
  const file = writeConfig('Host board\n  Ciphers chacha20-poly1305@openssh.com,aes128-gcm@openssh.com\n', 'config');
  expect(['board', 'nas'].map((host) => preferFastCipher(['-F', file, host]).length)).toEqual([0, IS_FAST ? 1 : 0]);
});
