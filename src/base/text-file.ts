import { isUtf8 } from 'node:buffer';
import { closeSync, openSync, readSync } from 'node:fs';
import { asError, SnapferryError } from './errors.js';
import { quote } from './text.js';
import { MIB } from './units.js';

export const MAX_FILE_BYTES = MIB;

export function fileError(path: string, line: number | undefined, problem: string, hint?: string): SnapferryError {
  return new SnapferryError('CONFIG', `${quote(path)}${line ? `, line ${line}` : ''}: ${problem}`, { hint });
}

function decode(bytes: Buffer, path: string): string {
  // UTF-16 shows by its mark, or by the zero byte of a first character that is ASCII.
  const [first, second] = bytes;
  const isLittle = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  const isBig = (first === 0xfe && second === 0xff) || (first === 0 && second !== 0);
  if ((isLittle || isBig) && bytes.length % 2 === 0)
    return (isBig ? Buffer.from(bytes).swap16() : bytes).toString('utf16le');
  if (isUtf8(bytes)) return bytes.toString();
  // Guessing a code page could change a path without anybody noticing.
  const line =
    bytes
      .toString('latin1')
      .split('\n')
      .findIndex((each) => !isUtf8(Buffer.from(each, 'latin1'))) + 1;
  throw fileError(path, line, 'it is neither UTF-8 nor UTF-16', 'Save it as UTF-8.');
}

/** Text as any editor saved it, with plain line ends and no byte-order mark. */
export function cleanText(bytes: Buffer, path: string): string {
  const text = decode(bytes, path)
    .replace(/(^|\n)\uFEFF+/g, '$1')
    .replace(/\r*\n|\r/g, '\n');
  if (text.includes('\0')) throw fileError(path, undefined, 'it is not a text file', 'Save it as UTF-8.');
  return text;
}

/** The one way in which files that users type are read. */
export function readTextFile(path: string): string {
  const bytes = Buffer.allocUnsafe(MAX_FILE_BYTES + 1);
  let size = 0;
  try {
    const fd = openSync(path, 'r');
    try {
      for (let count = 1; count > 0 && size < bytes.length; size += count)
        count = readSync(fd, bytes, size, bytes.length - size, null);
    } finally {
      closeSync(fd);
    }
  } catch (thrown) {
    const { message, errno } = asError(thrown);
    throw new SnapferryError('CONFIG', `cannot read ${quote(path)}: ${message.split(': ').at(-1)}`, { errno });
  }
  if (size > MAX_FILE_BYTES) throw fileError(path, undefined, 'it is larger than the limit of 1 MiB');
  return cleanText(bytes.subarray(0, size), path);
}

/** Trimmed lines with their numbers, without empty ones and those that begin with #. */
export function contentLines(text: string): { number: number; text: string }[] {
  return text.split('\n').flatMap((line, index) => {
    const trimmed = line.replace(/\u200B/g, '').trim();
    return trimmed === '' || trimmed.startsWith('#') ? [] : { number: index + 1, text: trimmed };
  });
}
