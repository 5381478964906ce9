import { statfsSync } from 'node:fs';
import { type Allocation, type Device, readAllocation, readDevices } from '../../native/space.js';
import { filesystemInfo } from '../../native/subvolumes.js';
import { onBtrfs } from './on-btrfs.js';

export interface UsageReport {
  uuid: string | undefined;
  /** These four count every copy. */
  device_size_bytes: number;
  allocated_bytes: number;
  unallocated_bytes: number;
  used_bytes: number;
  /** What files can still take, as df shows it. */
  free_bytes: number;
  global_reserve_bytes: number;
  /** Sizes count one copy. */
  chunks: { type: string; profile: string; size_bytes: number; used_bytes: number }[];
  devices: {
    devid: bigint;
    path: string | null;
    size_bytes: number;
    allocated_bytes: number;
    errors: Device['errors'];
  }[];
}

const sum = (numbers: number[]): number => Math.round(numbers.reduce((total, each) => total + each, 0));

function chunkType(chunk: Allocation): string {
  return (['data', 'metadata', 'system'] as const).filter((kind) => chunk[kind]).join('+');
}

export function inspectUsage(path: string): Promise<UsageReport> {
  return onBtrfs(path, (fd, directory) => {
    const allocation = readAllocation(fd);
    const chunks = allocation.filter(({ reserve }) => !reserve);
    const devices = readDevices(fd);
    const size = sum(devices.map(({ totalBytes }) => totalBytes));
    const allocated = sum(devices.map(({ allocatedBytes }) => allocatedBytes));
    const { bavail, bsize } = statfsSync(directory);
    return {
      uuid: filesystemInfo(fd)?.uuid,
      device_size_bytes: size,
      allocated_bytes: allocated,
      unallocated_bytes: size - allocated,
      used_bytes: sum(chunks.map(({ usedBytes, copies }) => usedBytes * copies)),
      free_bytes: bavail * bsize,
      global_reserve_bytes: allocation.find(({ reserve }) => reserve)?.totalBytes ?? 0,
      chunks: chunks.map((chunk) => ({
        type: chunkType(chunk),
        profile: chunk.profile,
        size_bytes: chunk.totalBytes,
        used_bytes: chunk.usedBytes,
      })),
      devices: devices.map((device) => ({
        devid: device.id,
        path: device.path || null,
        size_bytes: device.totalBytes,
        allocated_bytes: device.allocatedBytes,
        errors: device.errors,
      })),
    };
  });
}
