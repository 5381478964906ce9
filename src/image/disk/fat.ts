import type { Range } from '../../native/image.js';
import { type Piece, readBytes, SECTOR } from './bytes.js';

interface FatLayout {
  boot: Buffer;
  bits: 12 | 16 | 32;
  sectorBytes: number;
  tableOffset: number;
  dataOffset: number;
  clusterBytes: number;
  clusters: number;
  /** Of the volume id in the boot sector; the label follows it. */
  idAt: number;
}

const FIRST_CLUSTER = 2;
const MOST_FAT12_CLUSTERS = 4084;

function readLayout(fd: number, offset: number): FatLayout | undefined {
  const boot = readBytes(fd, offset, SECTOR);
  const sectorBytes = boot.readUInt16LE(11);
  const clusterBytes = boot.readUInt8(13) * sectorBytes;
  const isFat32 = boot.readUInt16LE(22) === 0;
  const idAt = isFat32 ? 0x43 : 0x27;
  const isFat = boot.toString('latin1', idAt + 15, idAt + 18) === 'FAT' && sectorBytes >= SECTOR && clusterBytes > 0;
  if (!isFat) return undefined;
  const tableOffset = boot.readUInt16LE(14) * sectorBytes;
  const tableBytes = (isFat32 ? boot.readUInt32LE(36) : boot.readUInt16LE(22)) * sectorBytes;
  const dataOffset =
    tableOffset + boot.readUInt8(16) * tableBytes + Math.ceil((boot.readUInt16LE(17) * 32) / sectorBytes) * sectorBytes;
  const totalBytes = (boot.readUInt16LE(19) || boot.readUInt32LE(32)) * sectorBytes;
  const clusters = Math.floor((totalBytes - dataOffset) / clusterBytes);
  const bits = isFat32 ? 32 : clusters > MOST_FAT12_CLUSTERS ? 16 : 12;
  return { boot, bits, sectorBytes, tableOffset, dataOffset, clusterBytes, clusters, idAt };
}

export function fatIdentity(fd: number, offset: number): { uuid: string; label: string } | undefined {
  const layout = readLayout(fd, offset);
  if (!layout) return undefined;
  const { boot, idAt } = layout;
  const id = boot.readUInt32LE(idAt).toString(16).padStart(8, '0').toUpperCase();
  const label = boot.toString('latin1', idAt + 4, idAt + 15).trimEnd();
  return { uuid: `${id.slice(0, 4)}-${id.slice(4)}`, label: label === 'NO NAME' ? '' : label };
}

/** The parts in use, from the partition's start. Free clusters hold deleted files, which an image must not carry. */
export function fatRanges(fd: number, partition: Range): Range[] {
  const layout = readLayout(fd, partition.offset);
  if (!layout) return [{ offset: 0, length: partition.length }];
  const { bits, clusters, clusterBytes, dataOffset } = layout;
  const table = readBytes(
    fd,
    partition.offset + layout.tableOffset,
    Math.ceil(((clusters + FIRST_CLUSTER) * bits) / 8) + 4,
  );
  const mask = 2 ** Math.min(bits, 28) - 1;
  let last: Range = { offset: 0, length: dataOffset };
  const ranges = [last];
  for (let cluster = 0; cluster < clusters; cluster++) {
    const bit = (cluster + FIRST_CLUSTER) * bits;
    if (((table.readUInt32LE(Math.floor(bit / 8)) >>> (bit % 8)) & mask) === 0) continue;
    const offset = dataOffset + cluster * clusterBytes;
    if (last.offset + last.length !== offset) {
      last = { offset, length: 0 };
      ranges.push(last);
    }
    last.length += clusterBytes;
  }
  return ranges;
}

/** The writes that give a FAT filesystem another volume id, in its boot sector and the spare one. */
export function fatIdPieces(fd: number, offset: number, uuid: string): Piece[] {
  const layout = readLayout(fd, offset);
  if (!layout) return [];
  const spare = layout.bits === 32 ? layout.boot.readUInt16LE(50) * layout.sectorBytes : 0;
  const bytes = Buffer.from(uuid.replace('-', ''), 'hex').reverse();
  return [0, spare < layout.tableOffset ? spare : 0].map((sector) => ({
    offset: offset + sector + layout.idAt,
    bytes,
  }));
}
