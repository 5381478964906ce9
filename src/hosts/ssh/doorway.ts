import { setTimeout as sleep } from 'node:timers/promises';
import { Turnstile } from '../../base/async.js';
import type { Context } from '../../base/context.js';
import { asError, type SnapferryError } from '../../base/errors.js';
import { formatSeconds } from '../../base/units.js';
import { backOffMs } from '../../plan/recovery.js';

// sshd's default MaxStartups begins to drop connections when ten have not yet logged in.
const STARTS_AT_ONCE = 8;
const SLOW_FAILURE_MS = 500;
const REST_PER_FAILURE = 10;

/**
 * The way into one sshd, whatever the user and the key. It tries again when a connection drops. Once the retries were in
 * vain, each later caller gets one attempt, until one gets through.
 */
export class Doorway {
  private readonly starts = new Turnstile(STARTS_AT_ONCE);
  private hasGivenUp = false;
  /** A host that is silent costs a whole timeout each time, so it is left alone for a while. */
  private rest: { until: number; failure: SnapferryError } | undefined;

  constructor(private readonly context: Context) {}

  /** `attempt` must be safe to repeat. */
  enter<T>(attempt: () => Promise<T>, retries: number): Promise<T> {
    return this.starts.pass(async () => {
      for (let retried = 0; ; retried++) {
        const startedAt = performance.now();
        if (this.rest && startedAt < this.rest.until) throw this.rest.failure;
        try {
          const result = await attempt();
          this.hasGivenUp = false;
          this.rest = undefined;
          return result;
        } catch (thrown) {
          const failure = asError(thrown);
          if (failure.code !== 'LINK_LOST' || this.context.signal.aborted) throw failure;
          if (this.hasGivenUp || retried >= retries) throw this.giveUp(failure, performance.now() - startedAt);
          await this.pause(backOffMs(retried), failure);
        }
      }
    });
  }

  private giveUp(failure: SnapferryError, tookMs: number): SnapferryError {
    if (this.hasGivenUp && tookMs > SLOW_FAILURE_MS)
      this.rest = { until: performance.now() + REST_PER_FAILURE * tookMs, failure };
    this.hasGivenUp = true;
    return failure;
  }

  private async pause(ms: number, failure: SnapferryError): Promise<void> {
    const { log, signal } = this.context;
    log.warning(`trying again in ${formatSeconds(ms / 1000)}, since ${failure.message}`);
    await sleep(ms, undefined, { signal });
  }
}
