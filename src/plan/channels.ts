import { MIB } from '../base/units.js';

/** OpenSSH lets each channel have this much under way, so one carries at most this in a round trip. */
const WINDOW_BYTES = 2 * MIB;
/** About what one ssh process can encrypt. */
const FASTEST_BYTES_PER_SECOND = 320 * MIB;

/** How many ssh channels it takes to fill a link, up to its rate limit if it has one. */
export function channelsFor(roundTripMs: number, bytesPerSecond: number | undefined): number {
  const rate = Math.min(bytesPerSecond || FASTEST_BYTES_PER_SECOND, FASTEST_BYTES_PER_SECOND);
  return Math.max(Math.ceil((rate * roundTripMs) / 1000 / WINDOW_BYTES), 1);
}
