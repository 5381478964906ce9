import { SnapferryError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { MIB } from '../../base/units.js';
import { onBtrfs } from '../../hosts/local/on-btrfs.js';
import { type DeviceExtent, deviceExtents, SUPERBLOCK_OFFSETS } from '../../native/inspect.js';
import { readDevices } from '../../native/space.js';

const UNUSED_START = MIB;
const SYSTEM_CHUNK = 32 * MIB;

const endOf = ({ start, length }: DeviceExtent): number => start + length;

function gapsBetween(extents: readonly DeviceExtent[]): DeviceExtent[] {
  return extents.flatMap((extent, index) => {
    const next = extents[index + 1];
    return next && next.start > endOf(extent) ? { start: endOf(extent), length: next.start - endOf(extent) } : [];
  });
}

/** Plays a shrink through: the kernel moves whole chunks, the last one first, each into a gap that takes all of it. */
function smallestSize(extents: readonly DeviceExtent[]): number {
  const gaps = gapsBetween(extents);
  let size = extents.reduce((sum, { length }) => sum + length, UNUSED_START);
  let largestMoved = 0;
  for (const extent of [...extents].reverse()) {
    if (endOf(extent) <= size) break;
    const gap = gaps.find(({ length }) => length >= extent.length);
    if (!gap) {
      size = endOf(extent);
      break;
    }
    // A chunk around a superblock holds a little less, so a full one spills into a second.
    if (SUPERBLOCK_OFFSETS.some((offset) => offset >= gap.start && offset < gap.start + extent.length))
      size += extent.length;
    gap.start += extent.length;
    gap.length -= extent.length;
    largestMoved = Math.max(largestMoved, extent.length);
  }
  // A chunk exists twice while it moves, and recording the move may take a new system chunk.
  return largestMoved > 0 ? size + largestMoved + SYSTEM_CHUNK : size;
}

export function inspectMinimumSize(
  path: string,
  id: bigint | undefined,
): Promise<{ devid: bigint; min_size_bytes: number }> {
  return onBtrfs(path, (fd) => {
    const devices = readDevices(fd);
    const device = devices.find((each) => id === undefined || each.id === id);
    if (!device) {
      throw new SnapferryError('NOT_FOUND', `the filesystem of ${quote(path)} has no device ${id}`, {
        hint: `Its devices have the ids ${devices.map((each) => each.id).join(', ')}.`,
      });
    }
    return { devid: device.id, min_size_bytes: smallestSize(deviceExtents(fd, device.id)) };
  });
}
