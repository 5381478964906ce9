import { expect, test } from 'vitest';
import { allocatableBytes } from '../../src/plan/allocation.js';

const GIB = 2 ** 30;

test.each([
  ['raid1', [200, 100, 100], 200],
  ['raid1', [100, 100, 100], 150],
  ['raid1', [900, 100, 100], 200],
  ['raid1', [100, 0], 0],
  ['raid1c3', [300, 100, 100, 100], 150],
  ['raid1c4', [100, 100, 100], 0],
  ['raid10', [200, 200, 100, 100], 300],
  ['raid1', [20_000, 20_000, 20_000], 30_000],
])('%s with %j GiB free holds %i', (profile, free, expected) => {
  const devices = free.map((size) => ({ totalBytes: (size + 5) * GIB, allocatedBytes: 5 * GIB }));
  const found = allocatableBytes([profile, 'single'], devices) / GIB;
  expect(found).toBeLessThanOrEqual(expected);
  expect(found).toBeGreaterThanOrEqual(expected * 0.99);
});

test("the kernel's own figure serves where nothing is mirrored across devices", () => {
  expect(
    allocatableBytes(['single', 'dup', 'raid0', 'raid5'], [{ totalBytes: GIB, allocatedBytes: 0 }]),
  ).toBeUndefined();
});
