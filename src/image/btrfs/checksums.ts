import { blake2b, crc32, sha256, xxhash64 } from 'hash-wasm';

const CASTAGNOLI = 0x82f63b78;

const digest = async (hex: Promise<string>): Promise<Buffer> => Buffer.from(await hex, 'hex');

/** By btrfs's number for each kind. */
export const CHECKSUMS: ((data: Buffer) => Promise<Buffer>)[] = [
  async (data) => (await digest(crc32(data, CASTAGNOLI))).reverse(),
  async (data) => (await digest(xxhash64(data))).reverse(),
  (data) => digest(sha256(data)),
  (data) => digest(blake2b(data, 256)),
];
