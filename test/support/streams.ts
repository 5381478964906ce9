// Builds send streams by hand, with no code of the product's.

export const COMMAND = {
  subvol: 1,
  snapshot: 2,
  mkfile: 3,
  mkdir: 4,
  mknod: 5,
  symlink: 8,
  rename: 9,
  link: 10,
  unlink: 11,
  rmdir: 12,
  setXattr: 13,
  write: 15,
  clone: 16,
  truncate: 17,
  chmod: 18,
  chown: 19,
  utimes: 20,
  end: 21,
  fallocate: 23,
  fileattr: 24,
  encodedWrite: 25,
};
const ATTRIBUTE = {
  uuid: 1,
  ctransid: 2,
  ino: 3,
  size: 4,
  mode: 5,
  uid: 6,
  gid: 7,
  rdev: 8,
  mtime: 10,
  atime: 11,
  xattrName: 13,
  xattrData: 14,
  path: 15,
  pathTo: 16,
  pathLink: 17,
  offset: 18,
  data: 19,
  cloneUuid: 20,
  cloneCtransid: 21,
  clonePath: 22,
  cloneOffset: 23,
  cloneLen: 24,
  fallocateMode: 25,
  fileattr: 26,
  fileLen: 27,
  unencodedLen: 28,
  unencodedOffset: 29,
  compression: 30,
};
const U32 = ['fallocateMode', 'compression'];

export const UUID = Buffer.from('0123456789abcdef');
export const uuidBytes = (text: string) => Buffer.from(text.replaceAll('-', ''), 'hex');

function crc32c(bytes: Buffer): number {
  let crc = 0;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  }
  return crc >>> 0;
}

export function little(value: number | bigint, size: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(BigInt(value));
  return bytes.subarray(0, size);
}

/** A version 2 command. `data` must come last. */
export function encode(type: number, attributes = {}): Buffer {
  const payload = Buffer.concat(
    Object.entries(attributes).flatMap(([name, value]) => {
      const bytes =
        typeof value === 'number' || typeof value === 'bigint'
          ? little(value, U32.includes(name) ? 4 : 8)
          : Buffer.from(value as string);
      return [little(ATTRIBUTE[name], 2), name === 'data' ? Buffer.alloc(0) : little(bytes.length, 2), bytes];
    }),
  );
  const raw = Buffer.concat([little(payload.length, 4), little(type, 2), Buffer.alloc(4), payload]);
  raw.writeUInt32LE(crc32c(raw), 6);
  return raw;
}

export const HEADER = Buffer.concat([Buffer.from('btrfs-stream\0'), little(2, 4)]);

/** A full stream of the subvolume `made`. */
export function streamOf(...commands: Buffer[]): Buffer {
  return Buffer.concat([
    HEADER,
    encode(COMMAND.subvol, { path: 'made', uuid: UUID, ctransid: 1 }),
    ...commands,
    encode(COMMAND.end),
  ]);
}

/** The stream without the commands that `drop` picks. */
export function withoutCommands(stream: Buffer, drop: (type: number, raw: Buffer) => boolean): Buffer {
  const kept = [stream.subarray(0, HEADER.length)];
  for (let at = HEADER.length; at < stream.length; at += 10 + stream.readUInt32LE(at)) {
    const raw = stream.subarray(at, at + 10 + stream.readUInt32LE(at));
    if (!drop(raw.readUInt16LE(4), raw)) kept.push(raw);
  }
  return Buffer.concat(kept);
}

/** One frame of the serve protocol. */
export const frame = (type, payload = Buffer.alloc(0)) =>
  Buffer.concat([Buffer.from(type), little(payload.length, 4), payload]);
