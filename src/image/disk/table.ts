import { SnapferryError } from '../../base/errors.js';
import type { Range } from '../../native/image.js';
import { type Piece, readBytes, SECTOR } from './bytes.js';
import { type Gpt, gptPieces, readGpt } from './gpt.js';
import type { Partition } from './partition.js';

/** It keeps the sectors as they were read, so that types, flags and boot code pass through untouched. */
export interface Table {
  mbr: Buffer;
  gpt?: Gpt;
  id: string;
  /** In the order in which they lie on the disk. */
  partitions: Partition[];
  /** An update began and did not end. */
  unfinished: boolean;
}

const DISK_ID_AT = 440;
const ENTRIES_AT = 446;
const ENTRY_BYTES = 16;
const SIGNATURE_AT = 510;
const SIGNATURE = Buffer.from([0x55, 0xaa]);
const EXTENDED_TYPES = [0x05, 0x0f, 0x85];
const PROTECTIVE_TYPE = 0xee;
const CHS_TOO_LARGE = Buffer.from([0xfe, 0xff, 0xff]);

/** It replaces the boot signature, so nothing boots the image or sees its partitions. The digit is its version. */
export const UNFINISHED_MARK: Piece = { offset: SIGNATURE_AT, bytes: Buffer.from('U1') };
export const FINISHED_MARK: Piece = { offset: SIGNATURE_AT, bytes: SIGNATURE };

export const endOf = ({ offset, length }: Range): number => offset + length;
export const mbrPartitionUuid = (diskId: string, number: number): string => `${diskId}-0${number}`;

const entryOf = (mbr: Buffer, number: number): Buffer =>
  mbr.subarray(ENTRIES_AT + (number - 1) * ENTRY_BYTES, ENTRIES_AT + number * ENTRY_BYTES);

function usedEntries(mbr: Buffer): (Range & { number: number; type: number })[] {
  return [1, 2, 3, 4].flatMap((number) => {
    const entry = entryOf(mbr, number);
    const length = entry.readUInt32LE(12) * SECTOR;
    return length > 0 ? { number, type: entry.readUInt8(4), offset: entry.readUInt32LE(8) * SECTOR, length } : [];
  });
}

/** `what` names the disk or image in messages. */
export function readTable(fd: number, what: string): Table {
  const mbr = readBytes(fd, 0, SECTOR);
  const entries = usedEntries(mbr);
  const unfinished = mbr.subarray(SIGNATURE_AT).equals(UNFINISHED_MARK.bytes);
  if (entries.length === 0 || !(unfinished || mbr.subarray(SIGNATURE_AT).equals(SIGNATURE)))
    throw new SnapferryError('DAMAGED', `${what} has no MBR or GPT partition table`);
  const isGpt = entries.some(({ type }) => type === PROTECTIVE_TYPE);
  if (isGpt && entries.length > 1)
    throw new SnapferryError('UNSUPPORTED', `${what} has a hybrid MBR, which is not supported`);
  if (entries.some(({ type }) => EXTENDED_TYPES.includes(type)))
    throw new SnapferryError('UNSUPPORTED', `${what} has an extended partition, which is not supported`);

  const id = mbr.readUInt32LE(DISK_ID_AT).toString(16).padStart(8, '0');
  const found = isGpt
    ? readGpt(fd, what)
    : {
        id,
        partitions: entries.map(({ number, offset, length }) => ({
          number,
          offset,
          length,
          uuid: mbrPartitionUuid(id, number),
          name: '',
        })),
      };
  const partitions = [...found.partitions].sort((one, other) => one.offset - other.offset);
  for (const [index, partition] of partitions.entries()) {
    const next = partitions[index + 1];
    if (next && endOf(partition) > next.offset)
      throw new SnapferryError('DAMAGED', `partitions ${partition.number} and ${next.number} of ${what} overlap`);
  }
  return { ...found, mbr, partitions, unfinished };
}

function placeEntry(entry: Buffer, { offset, length }: Range): void {
  const [start, count] = [offset / SECTOR, Math.min(length / SECTOR, 0xffffffff)];
  if (entry.readUInt32LE(8) === start && entry.readUInt32LE(12) === count) return;
  if (entry.readUInt32LE(8) !== start) CHS_TOO_LARGE.copy(entry, 1);
  CHS_TOO_LARGE.copy(entry, 5);
  entry.writeUInt32LE(start, 8);
  entry.writeUInt32LE(count, 12);
}

/** The table's sectors for a disk of that size. The MBR, which makes it valid, comes last. */
export function tablePieces(table: Table, diskBytes: number): Piece[] {
  const mbr = Buffer.from(table.mbr);
  SIGNATURE.copy(mbr, SIGNATURE_AT);
  if (table.gpt) {
    for (const { number } of usedEntries(mbr))
      placeEntry(entryOf(mbr, number), { offset: SECTOR, length: diskBytes - SECTOR });
    return [...gptPieces(table.gpt, table, diskBytes), { offset: 0, bytes: mbr }];
  }
  mbr.writeUInt32LE(Number.parseInt(table.id, 16), DISK_ID_AT);
  for (const partition of table.partitions) placeEntry(entryOf(mbr, partition.number), partition);
  return [{ offset: 0, bytes: mbr }];
}

/** Where the table lies at the start of the disk. */
export function tableRanges({ gpt }: Table): Range[] {
  return gpt
    ? [
        { offset: 0, length: 2 * SECTOR },
        { offset: gpt.arrayOffset, length: gpt.array.length },
      ]
    : [{ offset: 0, length: SECTOR }];
}
