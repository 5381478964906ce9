import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { contentLines } from '../../../base/text-file.js';
import type { ArchiveSettings } from '../../../plan/job.js';
import { type Filter, filterBytes, inheritedPath } from '../filters.js';
import { gpgEncryptor, gpgKeyIds } from './gpg.js';
import { oncePerOperation, readKeyFile, STDIN, tidied } from './key-files.js';

type Wanted = NonNullable<ArchiveSettings['encrypt']>;

export interface Encryption {
  filter: Filter;
  /** A hash for each key that can open the result, however the user named it. */
  recipients: string[];
}

const tagsOf = (keys: readonly string[]): string[] =>
  [...new Set(keys.map((key) => createHash('sha256').update(key).digest('hex').slice(0, 16)))].sort();

/** An ssh key may have a comment after it. */
const withoutComment = (key: string): string => key.split(/\s+/, 2).join(' ');

async function withAge({ recipients }: Wanted, signal: AbortSignal): Promise<Encryption> {
  const paths = recipients.filter((each) => each === STDIN || existsSync(each));
  const named = recipients.filter((each) => !paths.includes(each)).map((key) => key.trim());
  const keyFiles = (await Promise.all(paths.map((path) => readKeyFile(path, signal)))).map(tidied);
  const flags = [
    ...named.map((key) => `--recipient=${key}`),
    ...keyFiles.map((_file, index) => `--recipients-file=${inheritedPath(index)}`),
  ];
  const filter: Filter = { command: ['age', ...flags], keyFiles };
  await filterBytes(filter, '');
  const listed = keyFiles.flatMap(({ content }) => contentLines(content.toString()).map(({ text }) => text));
  return { filter, recipients: tagsOf([...named, ...listed].map(withoutComment)) };
}

async function withGpg({ recipients, keyring }: Wanted): Promise<Encryption> {
  const filter = gpgEncryptor(recipients, keyring);
  return { filter, recipients: tagsOf(await gpgKeyIds(filter)) };
}

const once = oncePerOperation<Encryption>();

/** Throws unless it has been seen to work. */
export const encryptionTo = (wanted: Wanted, signal: AbortSignal): Promise<Encryption> =>
  once(signal, JSON.stringify(wanted), () => (wanted.tool === 'age' ? withAge(wanted, signal) : withGpg(wanted)));
