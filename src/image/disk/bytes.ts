import { readSync } from 'node:fs';

export const SECTOR = 512;

/** Bytes, and where on a disk they belong. */
export interface Piece {
  offset: number;
  bytes: Buffer;
}

export const roundUp = (value: number, unit: number): number => Math.ceil(value / unit) * unit;
export const roundDown = (value: number, unit: number): number => Math.floor(value / unit) * unit;

/** What lies past the end reads as zeros. */
export function readBytes(fd: number, offset: number, length: number): Buffer {
  const bytes = Buffer.alloc(length);
  for (let done = 0, count = 1; count > 0 && done < length; done += count)
    count = readSync(fd, bytes, done, length - done, offset + done);
  return bytes;
}

export const readU64 = (bytes: Buffer, at: number): number => Number(bytes.readBigUInt64LE(at));
export const writeU64 = (bytes: Buffer, at: number, value: number): void =>
  void bytes.writeBigUInt64LE(BigInt(value), at);

export function readLabel(bytes: Buffer, at: number, length: number, encoding: BufferEncoding = 'utf8'): string {
  return bytes.toString(encoding, at, at + length).split('\0')[0] ?? '';
}

export const uuidText = (bytes: Buffer): string =>
  bytes.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
export const uuidBytes = (text: string): Buffer => Buffer.from(text.replaceAll('-', ''), 'hex');

/** GPT stores the first three fields of a UUID in reverse. */
export function swapGuid(bytes: Buffer): Buffer {
  const swapped = Buffer.from(bytes);
  swapped.subarray(0, 4).swap32();
  swapped.subarray(4, 8).swap16();
  return swapped;
}

/** The CRC of GPT and U-Boot. Node has its own only from 20.15. */
export function crc32(bytes: Buffer): number {
  let crc = ~0;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
  }
  return ~crc >>> 0;
}
