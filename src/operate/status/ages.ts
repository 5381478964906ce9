import { iso } from '../../base/units.js';
import type { Lineage } from '../../plan/identity.js';
import type { Entry } from '../../plan/transfers.js';
import type { Catalog } from '../../series/catalog.js';
import { lastVerified, readRounds } from '../../series/store/rounds.js';
import type { Newest } from './report.js';

export interface Clock {
  now: number;
  maxAgeSeconds: number | undefined;
  maxUnverifiedSeconds: number | undefined;
}

interface Dated {
  name: string;
  time: number;
  lineage?: Lineage | undefined;
}

// Two machines' clocks differ a little.
export const CLOCK_SKEW_MS = 5 * 60_000;

/** One that is dated in the future came from a wrong clock, so it counts from when it was made here, if that is known. */
export function newestOf(item: Dated | undefined, { now }: Clock): Newest | null {
  if (!item) return null;
  const arrival = (item.lineage?.createdAt ?? 0) * 1000;
  const time = item.time > now + CLOCK_SKEW_MS && arrival > 0 && arrival < item.time ? arrival : item.time;
  return { name: item.name, time: iso(time), age_seconds: Math.max(Math.floor((now - time) / 1000), 0) };
}

/** A time in the future proves nothing. */
export function isStale(time: string | undefined, { now, maxAgeSeconds }: Clock): boolean {
  const age = now - Date.parse(time ?? '');
  return maxAgeSeconds !== undefined && !(age <= maxAgeSeconds * 1000 && age >= -CLOCK_SKEW_MS);
}

/** A series that was never verified counts from the arrival of its oldest backup. */
export async function verificationOf(
  catalog: Catalog,
  key: string,
  backups: readonly Entry[],
  clock: Clock,
): Promise<{ last_verify: string | null; unverified: boolean }> {
  const last = lastVerified(await readRounds(catalog, key));
  const since =
    last ?? backups.reduce((first, each) => Math.min(first, catalog.arrivalOf(each)?.time ?? each.time), clock.now);
  return {
    last_verify: last === undefined ? null : iso(last),
    unverified: backups.length > 0 && isStale(iso(since), { ...clock, maxAgeSeconds: clock.maxUnverifiedSeconds }),
  };
}
