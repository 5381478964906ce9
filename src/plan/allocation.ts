import { GIB } from '../base/units.js';

/** How a profile lays a chunk over devices. */
interface Striping {
  /** How many devices it takes, given how many have room. 0 if those are too few. */
  devices(available: number): number;
  /** How many of their stripes hold data of their own. */
  dataStripes(devices: number): number;
}

const mirrored = (copies: number): Striping => ({
  devices: (available) => (available >= copies ? copies : 0),
  dataStripes: () => 1,
});

/** In the order in which the kernel prefers them where a filesystem has several. */
const STRIPINGS: [string, Striping][] = [
  ['raid1c4', mirrored(4)],
  ['raid1c3', mirrored(3)],
  ['raid10', { devices: (available) => available - (available % 2), dataStripes: (devices) => devices / 2 }],
  ['raid1', mirrored(2)],
];

const MOST_ROUNDS = 4096;

export interface DeviceRoom {
  totalBytes: number;
  allocatedBytes: number;
}

/**
 * The data that new chunks can still hold, found by allocating as the kernel does: on the devices with the most room.
 * The kernel's own figure is too low for mirrors on more devices than copies. Undefined for other profiles.
 */
export function allocatableBytes(profiles: readonly string[], devices: readonly DeviceRoom[]): number | undefined {
  const [, striping] = STRIPINGS.find(([name]) => profiles.includes(name)) ?? [];
  if (!striping || devices.length === 0) return undefined;
  const size = devices.reduce((sum, { totalBytes }) => sum + totalBytes, 0);
  const largestStripe = Math.max(Math.min(GIB, size / 10), size / MOST_ROUNDS);
  let free = devices.map(({ totalBytes, allocatedBytes }) => totalBytes - allocatedBytes);
  for (let total = 0; ; ) {
    free = free.filter((bytes) => bytes > 0).sort((one, other) => other - one);
    const used = striping.devices(free.length);
    if (used === 0) return Math.floor(total);
    const stripe = Math.min(largestStripe, free[used - 1] ?? 0);
    free = free.map((bytes, index) => (index < used ? bytes - stripe : bytes));
    total += stripe * striping.dataStripes(used);
  }
}
