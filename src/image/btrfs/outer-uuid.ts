// btrfs can show one UUID to the world and have another in its trees (`metadata_uuid`, since Linux 5.0). An image is
// written under its own, since the kernel will not mount it beside its card otherwise, and then takes on the card's.
import { existsSync } from 'node:fs';
import { SnapferryError } from '../../base/errors.js';
import { GIB, KIB, MIB } from '../../base/units.js';
import type { Range } from '../../native/image.js';
import { readBytes, readU64, uuidBytes } from '../disk/bytes.js';
import { BTRFS, BTRFS_SUPERBLOCK_AT } from '../disk/probe.js';
import type { ImageFile } from '../image-file.js';

const COPIES_AT = [BTRFS_SUPERBLOCK_AT, 64 * MIB, 256 * GIB];
const SUPERBLOCK_BYTES = 4 * KIB;
const CHECKSUM_BYTES = 32;
const AT = { ownPlace: 0x30, totalBytes: 0x70, checksumType: 0xc4, treeUuid: 0x11b } as const;

export const kernelHasOuterUuid = (): boolean => existsSync('/sys/fs/btrfs/features/metadata_uuid');

async function checksumOf(superblock: Buffer): Promise<Buffer> {
  const { CHECKSUMS } = await import('./checksums.js');
  const compute = CHECKSUMS[superblock.readUInt16LE(AT.checksumType)];
  if (!compute) throw new SnapferryError('UNSUPPORTED', "the image's btrfs has a checksum that is not known");
  return Buffer.concat([await compute(superblock.subarray(CHECKSUM_BYTES))], CHECKSUM_BYTES);
}

async function editSuperblocks(file: ImageFile, root: Range, edit: (superblock: Buffer) => void): Promise<void> {
  const totalBytes = readU64(readBytes(file.fd, root.offset + BTRFS_SUPERBLOCK_AT, SUPERBLOCK_BYTES), AT.totalBytes);
  for (const at of COPIES_AT.filter((each) => each === BTRFS_SUPERBLOCK_AT || each + SUPERBLOCK_BYTES < totalBytes)) {
    const bytes = readBytes(file.fd, root.offset + at, SUPERBLOCK_BYTES);
    // A new checksum must not make a damaged superblock pass for a sound one.
    if (readU64(bytes, AT.ownPlace) !== at || !bytes.subarray(0, CHECKSUM_BYTES).equals(await checksumOf(bytes))) {
      if (at !== BTRFS_SUPERBLOCK_AT) continue;
      throw new SnapferryError('DAMAGED', "the superblock of the image's btrfs is damaged", {
        hint: 'Make a new image, without -U.',
      });
    }
    edit(bytes);
    (await checksumOf(bytes)).copy(bytes);
    file.write([{ offset: root.offset + at, bytes }]);
  }
  await file.flush();
}

const treeUuidOf = (superblock: Buffer): Buffer => Buffer.from(superblock.subarray(AT.treeUuid, AT.treeUuid + 16));

function setFlag(superblock: Buffer, isSet: boolean): void {
  const others = superblock.readUInt32LE(BTRFS.incompatibleAt) & ~BTRFS.hasMetadataUuid;
  superblock.writeUInt32LE((others | (isSet ? BTRFS.hasMetadataUuid : 0)) >>> 0, BTRFS.incompatibleAt);
}

export async function showOuterUuid(file: ImageFile, root: Range, uuid: string): Promise<void> {
  // Through a loop device that lingers, udev would see the new UUID, or a late unmount would write the old one.
  if (!(await file.awaitDetached(root.offset))) {
    throw new SnapferryError('LOCKED', "another program keeps the image's root attached to a loop device", {
      hint: 'losetup --list names the device.',
    });
  }
  return editSuperblocks(file, root, (superblock) => {
    treeUuidOf(superblock).copy(superblock, BTRFS.metadataUuidAt);
    uuidBytes(uuid).copy(superblock, BTRFS.uuidAt);
    setFlag(superblock, true);
  });
}

/** With `forNow`, the unused field stays filled, which tells the next run what an interrupted one was to put back. */
export function showOwnUuid(file: ImageFile, root: Range, forNow: boolean): Promise<void> {
  return editSuperblocks(file, root, (superblock) => {
    treeUuidOf(superblock).copy(superblock, BTRFS.uuidAt);
    (forNow ? treeUuidOf(superblock) : Buffer.alloc(16)).copy(superblock, BTRFS.metadataUuidAt);
    setFlag(superblock, false);
  });
}

/** Whether the filesystem shows another UUID than its own, or did so when an update began that did not end. */
export function hadOuterUuid(file: ImageFile, root: Range): boolean {
  return readBytes(file.fd, root.offset + BTRFS_SUPERBLOCK_AT + BTRFS.metadataUuidAt, 16).some((byte) => byte !== 0);
}
