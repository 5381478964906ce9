import { closeSync, openSync, readSync, statSync } from 'node:fs';
import { SnapferryError } from '../../base/errors.js';
import { pathText, quote } from '../../base/text.js';
import { requireExisting } from '../../hosts/local/on-btrfs.js';
import {
  parseSuperblock,
  SUPERBLOCK_BYTES,
  SUPERBLOCK_OFFSETS,
  type Superblock,
  type SuperblockNumbers,
} from '../../native/inspect.js';

export interface SuperblockReport extends SuperblockNumbers {
  copy: number;
  offset: number;
  valid: boolean;
  problem: string | null;
  csum_type: string;
  csum: string;
  csum_ok: boolean;
  fsid: string;
  metadata_uuid: string;
  dev_uuid: string;
  label: string;
  features: string[];
}

export interface SuperReport {
  device: string;
  superblocks: SuperblockReport[];
}

// By bit number.
const INCOMPAT =
  'mixed_backref default_subvol mixed_groups compress_lzo compress_zstd big_metadata extended_iref raid56 skinny_metadata no_holes metadata_uuid raid1c34 zoned extent_tree_v2 raid_stripe_tree incompat_15 simple_quota'.split(
    ' ',
  );
const COMPAT_RO = ['free_space_tree', 'free_space_tree_valid', 'verity', 'block_group_tree'];

function flagNames(flags: bigint, names: readonly string[], kind: string): string[] {
  const bits = [...flags.toString(2)].reverse();
  return bits.flatMap((bit, index) => (bit === '1' ? (names[index] ?? `${kind}_${index}`) : []));
}

function problemOf({ hasMagic, checksumMatches, numbers }: Superblock, offset: number): string | null {
  if (!hasMagic) return 'it lacks the btrfs magic';
  if (!checksumMatches) return 'its checksum does not match';
  return numbers.bytenr === BigInt(offset) ? null : `it belongs at byte ${numbers.bytenr}`;
}

function describe(found: Superblock, copy: number, offset: number): SuperblockReport {
  const { numbers } = found;
  const problem = problemOf(found, offset);
  return {
    copy,
    offset,
    valid: problem === null,
    problem,
    csum_type: found.checksumName,
    csum: found.checksum,
    csum_ok: found.checksumMatches,
    fsid: found.filesystemUuid,
    metadata_uuid: found.metadataUuid,
    dev_uuid: found.deviceUuid,
    label: pathText(found.label),
    features: [
      ...flagNames(numbers.incompat_flags, INCOMPAT, 'incompat'),
      ...flagNames(numbers.compat_ro_flags, COMPAT_RO, 'compat_ro'),
    ],
    ...numbers,
  };
}

function readCopies(device: string): Superblock[] {
  const stats = statSync(requireExisting(device));
  if (!stats.isFile() && !stats.isBlockDevice()) {
    throw new SnapferryError('BAD_INPUT', `${quote(device)} is neither a block device nor an image file`, {
      hint: '`snapferry inspect usage PATH` names the devices of a mounted filesystem.',
    });
  }
  const fd = openSync(device, 'r');
  try {
    return SUPERBLOCK_OFFSETS.flatMap((offset) => {
      const block = Buffer.alloc(SUPERBLOCK_BYTES);
      try {
        return readSync(fd, block, 0, block.length, offset) === block.length ? parseSuperblock(block) : [];
      } catch (thrown) {
        // A bad sector under one copy is the very reason to look at the others.
        if ((thrown as NodeJS.ErrnoException).code === 'EIO') return parseSuperblock(block.fill(0));
        throw thrown;
      }
    });
  } finally {
    closeSync(fd);
  }
}

/** One copy, or all that the filesystem has on this device. A damaged copy is described as far as it goes. */
export function inspectSuper(device: string, wanted: number | 'all'): SuperReport {
  const found = readCopies(device);
  if (!found.some(({ hasMagic }) => hasMagic)) {
    throw new SnapferryError('NOT_BTRFS', `${quote(device)} holds no btrfs superblock`, {
      hint: 'For a partitioned disk or image, name the partition.',
    });
  }
  const all = found.map((each, copy) => describe(each, copy, SUPERBLOCK_OFFSETS[copy] ?? 0));
  // A filesystem that is smaller than its device has no copies beyond its own end.
  const size = all.find(({ valid }) => valid)?.dev_total_bytes ?? Number.POSITIVE_INFINITY;
  const existing = all.filter(({ offset }) => offset + SUPERBLOCK_BYTES < size);
  const superblocks = existing.filter(({ copy }) => wanted === 'all' || copy === wanted);
  if (superblocks.length === 0)
    throw new SnapferryError('NOT_FOUND', `${quote(device)} is too small to have copy ${wanted} of the superblock`);
  return { device, superblocks };
}

export function superblockDamage({ device, superblocks }: SuperReport): SnapferryError | undefined {
  const problems = superblocks.flatMap(({ copy, problem }) => (problem ? `copy ${copy}: ${problem}` : []));
  if (problems.length === 0) return undefined;
  return new SnapferryError('DAMAGED', `the superblock of ${quote(device)} is damaged (${problems.join('; ')})`, {
    hint: 'Compare the copies with --all. If one is valid, `btrfs rescue super-recover` can mend the others.',
  });
}
