import { createReadStream } from 'node:fs';
import { addAbortSignal } from 'node:stream';
import { cached } from '../../../base/collections.js';
import { asError, SnapferryError, throwIfAborted } from '../../../base/errors.js';
import { quote } from '../../../base/text.js';
import { cleanText, fileError, MAX_FILE_BYTES } from '../../../base/text-file.js';
import type { KeyFile } from '../filters.js';

export const STDIN = '-';

/** An operation is known by its signal. What it remembers goes with it. */
export function oncePerOperation<T>(): (signal: AbortSignal, key: string, work: () => Promise<T>) => Promise<T> {
  const operations = new WeakMap<AbortSignal, Map<string, Promise<T>>>();
  return (signal, key, work) => {
    const known = operations.get(signal) ?? new Map<string, Promise<T>>();
    operations.set(signal, known);
    return cached(known, key, work);
  };
}

async function readWhole(path: string, signal: AbortSignal): Promise<KeyFile> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    // A socket, as Node gives its children for stdin, cannot be opened by its path.
    const stream = [STDIN, '/dev/stdin'].includes(path) ? process.stdin : createReadStream(path);
    for await (const chunk of addAbortSignal(signal, stream)) {
      chunks.push(chunk);
      size += chunk.length;
      if (size > MAX_FILE_BYTES) break;
    }
  } catch (thrown) {
    throwIfAborted(signal);
    throw new SnapferryError('BAD_INPUT', `cannot read ${quote(path)}: ${asError(thrown).message.split(': ').at(-1)}`);
  }
  if (size > MAX_FILE_BYTES) throw fileError(path, undefined, 'it is larger than the limit of 1 MiB');
  return { path, content: Buffer.concat(chunks) };
}

const once = oncePerOperation<KeyFile>();

/** The path may be that of a pipe, or `-` for stdin. */
export const readKeyFile = (path: string, signal: AbortSignal): Promise<KeyFile> =>
  once(signal, path, () => readWhole(path, signal));

/** age takes no byte-order mark and no stray space, and knows a key in PEM by its first bytes. */
export function tidied({ path, content }: KeyFile): KeyFile {
  const lines = cleanText(content, path)
    .split('\n')
    .map((line) => line.replace(/\u200B/g, '').trim());
  const pem = lines.findIndex((line) => line.startsWith('-----BEGIN '));
  return { path, content: Buffer.from(`${lines.slice(Math.max(pem, 0)).join('\n').trimEnd()}\n`) };
}
