import { setTimeout as sleep } from 'node:timers/promises';

const PAUSES_MS = [1000, 4000];
const LONGEST_PAUSE_MS = 60_000;
const PASSING_FAULTS = [
  'EADDRNOTAVAIL',
  'EAI_AGAIN',
  'EAI_FAIL',
  'ECONNABORTED',
  'ECONNREFUSED',
  'ECONNRESET',
  'EHOSTDOWN',
  'EHOSTUNREACH',
  'ENETDOWN',
  'ENETUNREACH',
  'ENOTFOUND',
  'EPIPE',
  'ETIMEDOUT',
];

/** Why one attempt did not deliver. */
export interface Refusal {
  reason: string;
  mayPass: boolean;
  /** How long the server has asked us to wait. */
  waitMs?: number | undefined;
}

export interface Retrying {
  /** Ends the retries, but not an attempt that is under way. */
  signal?: AbortSignal | undefined;
  onRetry(reason: string): void;
}

export const isPassingFault = (code: string | undefined): boolean => PASSING_FAULTS.includes(code ?? '');

/** Throws the last refusal. */
export async function withRetries(
  attempt: () => Promise<Refusal | undefined>,
  { signal, onRetry }: Retrying,
): Promise<void> {
  let refusal = await attempt();
  for (const pause of PAUSES_MS) {
    if (!refusal?.mayPass) break;
    const { reason, waitMs = 0 } = refusal;
    if (waitMs > LONGEST_PAUSE_MS) throw new Error(`${reason}, and asks to wait ${Math.ceil(waitMs / 1000)} s`);
    if (!signal?.aborted) onRetry(reason);
    if (!(await sleep(Math.max(pause, waitMs), true, { signal }).catch(() => false))) break;
    refusal = await attempt();
  }
  if (refusal) throw new Error(refusal.reason);
}
