import { existsSync, mkdirSync, readlinkSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { isatty } from 'node:tty';
import { SnapferryError } from '../../../base/errors.js';
import { runtimeDirectory } from '../../../base/files.js';
import type { ProgramResult } from '../../../base/process.js';
import { quote } from '../../../base/text.js';
import { type Filter, filterBytes } from '../filters.js';

/** gpg ignores --keyring if its home says `use-keyboxd`. So it gets an empty home, and only the user's gpg.conf. */
function keyringFlags(keyring: string): string[] {
  // gpg would create it.
  if (!statSync(keyring, { throwIfNoEntry: false })?.isFile())
    throw new SnapferryError('BAD_INPUT', `the keyring ${quote(keyring)} does not exist, or is no file`);
  const home = join(runtimeDirectory(), 'gnupg');
  mkdirSync(home, { recursive: true, mode: 0o700 });
  const options = join(process.env.GNUPGHOME || join(homedir(), '.gnupg'), 'gpg.conf');
  const own = existsSync(options) ? ['--options', options] : [];
  return ['--homedir', home, ...own, '--no-default-keyring', '--keyring', resolve(keyring)];
}

export function gpgEncryptor(recipients: readonly string[], keyring: string | undefined): Filter {
  // Naming a key is trusting it, and one that is not at hand must not be looked for on the network.
  const trust = ['--trust-model', 'always', '--auto-key-locate', 'clear,local'];
  const flags = ['--batch', '--quiet', ...trust, '--compress-algo', 'none', '--encrypt'];
  const keys = recipients.flatMap((each) => ['--recipient', each]);
  return { command: ['gpg', ...(keyring === undefined ? [] : keyringFlags(keyring)), ...flags, ...keys] };
}

/** The IDs of the keys that gpg really encrypts to. A name can stay the same while its key changes. */
export async function gpgKeyIds({ command }: Filter): Promise<string[]> {
  const sample = await filterBytes({ command: [...command, '--no-throw-keyids'] }, '');
  const home = command.slice(1, command.indexOf('--batch'));
  const list = ['--batch', '--quiet', '--no-autostart', '--status-fd', '1', '--list-only', '--decrypt'];
  const review = (result: ProgramResult): ProgramResult => ({ ...result, status: 0 });
  const status = await filterBytes({ command: ['gpg', ...home, ...list], review }, sample);
  return [...status.toString().matchAll(/^\[GNUPG:\] ENC_TO (\w+)/gm)].map(([, id = '']) => id);
}

/** `gpg --decrypt` also unpacks a message that was never encrypted, which anybody can make. */
function requireDecryption(result: ProgramResult): ProgramResult {
  const said = (word: string): boolean => result.stderr.includes(`[GNUPG:] ${word}`);
  if (result.status === 0 ? !said('DECRYPTION_OKAY') : said('PLAINTEXT ') && !said('DECRYPTION_INFO'))
    throw new SnapferryError('FORBIDDEN', 'a file is named as if it were encrypted with gpg, and is not');
  return { ...result, stderr: result.stderr.replace(/^\[GNUPG:\].*\n?/gm, '').trim() };
}

export function gpgDecryptor(): Filter {
  // With pipes on all sides, gpg cannot find the terminal to ask for a passphrase at.
  const terminal = [0, 2].find((fd) => isatty(fd));
  const GPG_TTY = process.env.GPG_TTY ?? (terminal === undefined ? undefined : readlinkSync(`/dev/fd/${terminal}`));
  return { command: ['gpg', '--quiet', '--status-fd', '2', '--decrypt'], env: { GPG_TTY }, review: requireDecryption };
}
