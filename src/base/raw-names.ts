import { isUtf8 } from 'node:buffer';

// A file's name can be any bytes, and a string cannot. In a *raw name*, each high byte of a part that is not UTF-8 is
// the lone surrogate U+DC00 + byte. Such a string can be compared, joined and sent as JSON like any path.

const RAW_BYTE = /[\udc80-\udcff]/gu;
const RAW_BASE = 0xdc00;

export function rawName(bytes: Buffer): string {
  if (isUtf8(bytes)) return bytes.toString();
  const asRaw = (high: string): string => String.fromCharCode(RAW_BASE + high.charCodeAt(0));
  return bytes.toString('latin1').replace(/[^/]+/g, (part) => {
    const own = Buffer.from(part, 'latin1');
    return isUtf8(own) ? own.toString() : part.replace(/[\x80-\xff]/g, asRaw);
  });
}

export function rawBytes(name: string): Buffer {
  const parts = name.split(/([\udc80-\udcff])/u);
  if (parts.length === 1) return Buffer.from(name);
  return Buffer.concat(parts.map((part, index) => (index % 2 ? Buffer.of(part.charCodeAt(0)) : Buffer.from(part))));
}

export function replaceRawBytes(name: string, by: (byte: number) => string): string {
  return name.replace(RAW_BYTE, (raw) => by(raw.charCodeAt(0) - RAW_BASE));
}

/** For reports, which must be UTF-8. */
export const escapeRawBytes = (name: string): string => replaceRawBytes(name, (byte) => `\\x${byte.toString(16)}`);

/** The name that a report or a terminal shows as `text`, with high bytes and control characters as \xNN. */
export function unescapeName(text: string): string {
  const byte = (_all: string, digits: string): string => String.fromCharCode(Number.parseInt(digits, 16));
  const bytes = rawBytes(text).toString('latin1');
  return rawName(Buffer.from(bytes.replace(/\\x([189a-f][\da-f]|0[1-9a-f]|7f)/g, byte), 'latin1'));
}
