import { closeSync, readFileSync } from 'node:fs';
import type { Context } from '../../../base/context.js';
import { asError, isInterruption, type SnapferryError, throwIfAborted } from '../../../base/errors.js';
import { findProgram, runProgram } from '../../../base/process.js';
import { quote } from '../../../base/text.js';
import { memoryFile } from '../../../native/system.js';
import { type Filter, filterBytes, inheritedPath, type KeyFile } from '../filters.js';
import { oncePerOperation, readKeyFile, tidied } from './key-files.js';

// age starts anew for each part and record, and would ask for a passphrase each time. So a key is unlocked once, in memory.

const startsWith = ({ content }: KeyFile, start: string): boolean =>
  content.toString('latin1', 0, start.length) === start;

function isLockedSshKey({ content }: KeyFile): boolean {
  const text = content.toString();
  const [, body] = /^-----BEGIN OPENSSH PRIVATE KEY-----([^-]*)/.exec(text) ?? [];
  if (body === undefined) return /^(Proc-Type: 4,|-----BEGIN )ENCRYPTED/m.test(text);
  // The format's name is followed by that of the cipher.
  return !Buffer.from(body, 'base64').toString('latin1').startsWith('openssh-key-v1\0\0\0\0\x04none');
}

async function unlockSshKey({ path, content }: KeyFile, { log, signal }: Context): Promise<KeyFile> {
  const fd = memoryFile(content);
  try {
    log.info(`Unlocking ${quote(path)}. The file stays as it is.`);
    await runProgram('ssh-keygen', ['-q', '-p', '-N', '', '-f', inheritedPath(0)], { files: [fd], signal });
    return { path, content: readFileSync(`/dev/fd/${fd}`) };
  } finally {
    closeSync(fd);
  }
}

async function unlock(read: KeyFile, context: Context): Promise<KeyFile> {
  const isBinary = startsWith(read, 'age-encryption');
  const file = isBinary ? read : tidied(read);
  try {
    if (isBinary || startsWith(file, '-----BEGIN AGE')) {
      const content = await filterBytes({ command: ['age', '--decrypt'] }, file.content, context.signal);
      return tidied({ ...file, content });
    }
    return isLockedSshKey(file) && findProgram('ssh-keygen') ? await unlockSshKey(file, context) : file;
  } catch (thrown) {
    throwIfAborted(context.signal);
    throw asError(thrown)
      .within(`cannot unlock ${quote(file.path)}`)
      .withHint('Type its passphrase at a terminal.');
  }
}

async function unlockAll(paths: readonly string[], context: Context): Promise<KeyFile[]> {
  const keys: KeyFile[] = [];
  const failures: SnapferryError[] = [];
  for (const path of paths) {
    const file = await readKeyFile(path, context.signal);
    try {
      keys.push(await unlock(file, context));
    } catch (thrown) {
      if (isInterruption(asError(thrown))) throw thrown;
      failures.push(asError(thrown));
    }
  }
  if (keys.length === 0) throw failures[0];
  // One of the others may be the key that fits.
  for (const { message } of failures) context.log.warning(message);
  return keys;
}

const once = oncePerOperation<KeyFile[]>();

export async function ageDecryptor(paths: readonly string[], context: Context): Promise<Filter> {
  const keyFiles = await once(context.signal, JSON.stringify(paths), () => unlockAll(paths, context));
  return {
    command: ['age', '--decrypt', ...keyFiles.map((_file, index) => `--identity=${inheritedPath(index)}`)],
    keyFiles,
  };
}
