import { expect, test } from 'vitest';
import { descendantUuid, descendsFrom } from '../../src/image/identity.js';

const CARD = '3f1c2a9e-7b4d-4e08-9a65-0c2d8e71b5f3';
const OTHER_CARD = '3f1c2a9e-7b4d-4e08-9a65-0c2d8e71b5f4';

test("an image's UUID of version 1 names its card and no other", () => {
  const stored = 'c7788072-b48a-4301-90eb-b777f951c98d';
  for (const uuid of [stored, descendantUuid(CARD)]) {
    expect([descendsFrom(uuid, CARD), descendsFrom(uuid, OTHER_CARD)]).toEqual([true, false]);
  }
  expect(descendantUuid(CARD)).not.toBe(descendantUuid(CARD));
});
