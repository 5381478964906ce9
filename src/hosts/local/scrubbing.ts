import { existsSync } from 'node:fs';
import { mapLimited, withCleanup } from '../../base/async.js';
import { failureOf } from '../../base/errors.js';
import {
  type Finding,
  openScrub,
  SCRUB_END,
  type Scrub,
  type Scrubbed,
  type ScrubPlace,
} from '../../native/recovery.js';
import type { ScrubbedInTurn, ScrubTurn } from '../host.js';
import { holdSubvolume } from './descriptors.js';

/** Works on one path after another. A confined server passes each through its gate. */
export type Each = <T>(paths: readonly string[], work: (path: string) => Promise<T>) => Promise<T[]>;

export const inTurn: Each = (paths, work) => mapLimited(paths, 1, work);

/** A prune may delete it at any moment, which then looks like a fault. */
async function scrubIfThere(scrub: Scrub, path: string, from?: ScrubPlace, milliseconds?: number): Promise<Scrubbed> {
  let result: Scrubbed = { findings: [] };
  const failure = await failureOf(async () => {
    result = await withCleanup((cleanup) => scrub(holdSubvolume(path, cleanup), from, milliseconds));
  });
  if (failure?.code !== 'CANCELLED' && !existsSync(path)) return { findings: [] };
  if (failure) throw failure;
  return result;
}

export function scrubAll(subvolumes: readonly string[], each: Each, signal: AbortSignal): Promise<Finding[][]> {
  const scrub = openScrub(signal);
  return each(subvolumes, async (path) => (await scrubIfThere(scrub, path)).findings);
}

export async function scrubTurn(turn: ScrubTurn, each: Each, signal: AbortSignal): Promise<ScrubbedInTurn> {
  const scrub = openScrub(signal);
  const deadline = performance.now() + turn.milliseconds;
  await each(turn.sound, (path) => scrubIfThere(scrub, path, SCRUB_END));
  let isFirst = true;
  let stoppedAt: ScrubPlace | undefined;
  const results = await each(turn.subvolumes, async (path) => {
    const left = Math.max(deadline - performance.now(), 0);
    if (stoppedAt || (left === 0 && !isFirst)) return undefined;
    const result = await scrubIfThere(scrub, path, isFirst ? turn.from : undefined, left);
    isFirst = false;
    stoppedAt = result.stoppedAt;
    return stoppedAt ? undefined : result.findings;
  });
  return { findings: results.filter((findings) => findings !== undefined), stoppedAt };
}
