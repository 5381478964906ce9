import { SnapferryError } from '../../base/errors.js';
import { formatBytes, MIB } from '../../base/units.js';

export interface MessageLimit {
  bytes: number;
  /** Parsed, a value takes many times the bytes of its text. */
  values: number;
}

export const REQUEST_LIMIT: MessageLimit = { bytes: 32 * MIB, values: 1_100_000 };
export const REPLY_LIMIT: MessageLimit = { bytes: 64 * MIB, values: 6_000_000 };
const MOST_DEPTH = 16;

export function frame(type: 'M' | 'K' | 'A', payload = ''): Buffer {
  const bytes = Buffer.from(`${type}....${payload}`);
  bytes.writeUInt32LE(bytes.length - 5, 1);
  return bytes;
}

const SHORT_ESCAPES = new Set([...'"\\\b\f\n\r\t'].map((character) => character.charCodeAt(0)));

function bytesOfText(text: string): number {
  let bytes = Buffer.byteLength(text) + 2;
  for (let at = /["\\\p{Cc}\p{Cs}]/u.test(text) ? 0 : text.length; at < text.length; at++) {
    const code = text.codePointAt(at) as number;
    if (code > 0xffff) at++;
    else if (code >= 0xd800 && code <= 0xdfff) bytes += 3;
    else if (code < 0x20 || code === 0x22 || code === 0x5c) bytes += SHORT_ESCAPES.has(code) ? 1 : 5;
  }
  return bytes;
}

/** Adds up how long the parts of a message will be, and throws as soon as that is too long. */
export class MessageSize {
  bytes = 0;

  constructor(private readonly limit: MessageLimit) {}

  requireRoomFor(bytes: number): void {
    if (this.bytes + bytes <= this.limit.bytes) return;
    const what = this.limit === REQUEST_LIMIT ? 'request' : 'reply';
    throw new SnapferryError('BAD_INPUT', `the ${what} would be over the limit of ${formatBytes(this.limit.bytes)}`);
  }

  private grow(bytes: number): void {
    this.requireRoomFor(bytes);
    this.bytes += bytes;
  }

  add<T>(value: T): T {
    if (typeof value === 'string') this.grow(bytesOfText(value));
    else if (typeof value === 'bigint') this.grow(`{"$bigint":"${value}"}`.length);
    else if (typeof value !== 'object' || value === null) this.grow(String(value ?? null).length);
    else {
      const isList = Array.isArray(value);
      const keys = isList ? [] : Object.keys(value).filter((key) => value[key as keyof T] !== undefined);
      this.grow(1 + Math.max(isList ? value.length : 2 * keys.length, 1));
      for (const item of isList ? value : []) this.add(item);
      for (const key of keys) this.add(value[this.add(key) as keyof T]);
    }
    return value;
  }
}

/** JSON has no bigint, so one travels as {"$bigint": "12"}. */
export function encodeMessage(message: object, limit = REPLY_LIMIT): Buffer {
  new MessageSize(limit).add(message);
  return frame(
    'M',
    JSON.stringify(message, (_key, value) => (typeof value === 'bigint' ? { $bigint: String(value) } : value)),
  );
}

/** Looks at the text alone, since parsing is what would use up the memory. */
function requireModest(json: string, limit: MessageLimit): void {
  let [depth, values, isInText] = [0, 0, false];
  for (let at = 0; at < json.length; at++) {
    const character = json[at];
    if (character === '"') isInText = !isInText;
    else if (isInText) at += character === '\\' ? 1 : 0;
    else if (character === ']' || character === '}') depth--;
    else if (character === '[' || character === '{' || character === ',') {
      if (character !== ',' && ++depth > MOST_DEPTH)
        throw new SnapferryError('BAD_INPUT', `a message is nested more than ${MOST_DEPTH} deep`);
      if (++values > limit.values)
        throw new SnapferryError('BAD_INPUT', `a message has more than ${limit.values} values`);
    }
  }
}

const revive = (_key: string, value: { $bigint?: unknown } | null): unknown =>
  typeof value?.$bigint === 'string' && /^\d{1,20}$/.test(value.$bigint) ? BigInt(value.$bigint) : value;

export function decodeMessage(json: string, limit = REPLY_LIMIT): unknown {
  requireModest(json, limit);
  try {
    return JSON.parse(json, revive);
  } catch {
    throw new SnapferryError('BAD_INPUT', 'a message is not JSON');
  }
}
