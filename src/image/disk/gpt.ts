import { SnapferryError } from '../../base/errors.js';
import { MIB } from '../../base/units.js';
import {
  crc32,
  type Piece,
  readBytes,
  readLabel,
  readU64,
  roundUp,
  SECTOR,
  swapGuid,
  uuidBytes,
  uuidText,
  writeU64,
} from './bytes.js';
import type { Partition } from './partition.js';

export interface Gpt {
  header: Buffer;
  /** In whole sectors. */
  array: Buffer;
  arrayOffset: number;
}

interface Contents {
  id: string;
  partitions: Partition[];
}

const HEADER = {
  size: 12,
  crc: 16,
  self: 24,
  other: 32,
  lastUsable: 48,
  id: 56,
  array: 72,
  count: 80,
  entrySize: 84,
  arrayCrc: 88,
};
const ENTRY = { uuid: 16, first: 32, last: 40, name: 56, leastSize: 128 };

const guidAt = (bytes: Buffer, at: number): string => uuidText(swapGuid(bytes.subarray(at, at + 16)));
const arrayBytes = (header: Buffer): number =>
  header.readUInt32LE(HEADER.count) * header.readUInt32LE(HEADER.entrySize);

function headerCrc(header: Buffer): number {
  return crc32(Buffer.from(header.subarray(0, header.readUInt32LE(HEADER.size))).fill(0, HEADER.crc, HEADER.crc + 4));
}

function entryOf({ header, array }: Gpt, number: number): Buffer {
  const size = header.readUInt32LE(HEADER.entrySize);
  return array.subarray((number - 1) * size, number * size);
}

function readCopy(fd: number, offset: number): Gpt | undefined {
  const header = readBytes(fd, offset, SECTOR);
  const arrayOffset = readU64(header, HEADER.array) * SECTOR;
  const isSound =
    header.toString('latin1', 0, 8) === 'EFI PART' &&
    header.readUInt32LE(HEADER.size) > HEADER.arrayCrc &&
    headerCrc(header) === header.readUInt32LE(HEADER.crc) &&
    header.readUInt32LE(HEADER.entrySize) >= ENTRY.leastSize &&
    arrayBytes(header) <= MIB &&
    Number.isSafeInteger(arrayOffset);
  if (!isSound) return undefined;
  const array = readBytes(fd, arrayOffset, roundUp(arrayBytes(header), SECTOR));
  const isWhole = crc32(array.subarray(0, arrayBytes(header))) === header.readUInt32LE(HEADER.arrayCrc);
  return isWhole ? { header, array, arrayOffset } : undefined;
}

export function readGpt(fd: number, what: string): Contents & { gpt: Gpt } {
  const gpt = readCopy(fd, SECTOR);
  if (!gpt) throw new SnapferryError('DAMAGED', `the GPT of ${what} is damaged`);
  const partitions: Partition[] = [];
  for (let number = 1; number <= gpt.header.readUInt32LE(HEADER.count); number++) {
    const entry = entryOf(gpt, number);
    if (entry.subarray(0, 16).every((byte) => byte === 0)) continue;
    const offset = readU64(entry, ENTRY.first) * SECTOR;
    const length = (readU64(entry, ENTRY.last) + 1) * SECTOR - offset;
    partitions.push({
      number,
      offset,
      length,
      uuid: guidAt(entry, ENTRY.uuid),
      name: readLabel(entry, ENTRY.name, 72, 'utf16le'),
    });
  }
  return { gpt, id: guidAt(gpt.header, HEADER.id), partitions };
}

/** Whether the backup lies where the primary header says, and describes the same partitions. */
export function hasBackup(fd: number, { header, array }: Gpt, diskBytes: number): boolean {
  const offset = readU64(header, HEADER.other) * SECTOR;
  return offset < diskBytes && readCopy(fd, offset)?.array.equals(array) === true;
}

/** The room that the backup needs after the last partition. */
export const backupBytes = (gpt: Gpt): number => gpt.array.length + SECTOR;

export function gptPieces(original: Gpt, { id, partitions }: Contents, diskBytes: number): Piece[] {
  const gpt = { ...original, array: Buffer.from(original.array) };
  for (const { number, offset, length, uuid } of partitions) {
    const entry = entryOf(gpt, number);
    swapGuid(uuidBytes(uuid)).copy(entry, ENTRY.uuid);
    writeU64(entry, ENTRY.first, offset / SECTOR);
    writeU64(entry, ENTRY.last, (offset + length) / SECTOR - 1);
  }
  const backupArrayOffset = diskBytes - backupBytes(gpt);
  const copy = (offset: number, otherOffset: number, arrayOffset: number): Piece[] => {
    const header = Buffer.from(gpt.header);
    writeU64(header, HEADER.self, offset / SECTOR);
    writeU64(header, HEADER.other, otherOffset / SECTOR);
    writeU64(header, HEADER.lastUsable, backupArrayOffset / SECTOR - 1);
    writeU64(header, HEADER.array, arrayOffset / SECTOR);
    swapGuid(uuidBytes(id)).copy(header, HEADER.id);
    header.writeUInt32LE(crc32(gpt.array.subarray(0, arrayBytes(header))), HEADER.arrayCrc);
    header.writeUInt32LE(headerCrc(header), HEADER.crc);
    return [
      { offset: arrayOffset, bytes: gpt.array },
      { offset, bytes: header },
    ];
  };
  return [...copy(diskBytes - SECTOR, SECTOR, backupArrayOffset), ...copy(SECTOR, diskBytes - SECTOR, gpt.arrayOffset)];
}
