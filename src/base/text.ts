import { isUtf8 } from 'node:buffer';
import { escapeRawBytes, replaceRawBytes } from './raw-names.js';

const INVISIBLE = /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu;

function escapeCharacter(character: string): string {
  const code = character.charCodeAt(0);
  return code > 0xff ? `\\u${code.toString(16)}` : `\\x${code.toString(16).padStart(2, '0')}`;
}

/** A path from disk as text. If it is not UTF-8, its high bytes are written as \xNN. */
export function pathText(path: Buffer): string {
  return isUtf8(path) ? path.toString() : path.toString('latin1').replace(/[\x80-\xff]/g, escapeCharacter);
}

/** Escapes control characters, so that a name cannot drive a terminal or forge a line. */
export function printable(text: string): string {
  return escapeRawBytes(text).replace(INVISIBLE, escapeCharacter);
}

export function printableLines(text: string): string {
  return text.split('\n').map(printable).join('\n');
}

export function quote(text: string): string {
  return `'${printable(text)}'`;
}

/** One word for a POSIX shell. */
export function shellQuote(word: string): string {
  if (/^[\w@%+:,./-]+$/.test(word)) return word;
  return replaceRawBytes(`'${word.replaceAll("'", `'\\''`)}'`, (byte) => `'"$(printf '\\${byte.toString(8)}')"'`);
}

export function plural(count: number, noun: string, nouns = `${noun}s`): string {
  return `${count} ${count === 1 ? noun : nouns}`;
}

/** The first few of a list that may be long. */
export function listSome(items: readonly string[], most = 10): string {
  return items.slice(0, most).join(', ') + (items.length > most ? ` and ${items.length - most} more` : '');
}
