import { expect, test } from 'vitest';
import { channelsFor } from '../../src/plan/channels.js';

const MIB = 2 ** 20;

test.each([
  ['a LAN', 0.5, undefined, 1],
  ['Wi-Fi', 6, undefined, 1],
  ['the same city', 10, undefined, 2],
  ['another country', 50, undefined, 8],
  ['a limit of 0, which is none', 50, 0, 8],
  ['a limit that one channel reaches', 50, 40 * MIB, 1],
  ['a limit that it does not', 50, 41 * MIB, 2],
  ['a limit that nothing reaches', 10, 10_000 * MIB, 2],
])('the channels for %s', (_, roundTripMs, limit, channels) => {
  expect(channelsFor(roundTripMs, limit)).toBe(channels);
});
