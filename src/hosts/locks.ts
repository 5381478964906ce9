import { setTimeout as sleep } from 'node:timers/promises';
import type { Context } from '../base/context.js';
import { SnapferryError } from '../base/errors.js';
import type { Lock } from './host.js';

const POLL_MS = 200;

/** Takes the lock on `what`, or fails with LOCKED, or with `wait` waits for it. */
export async function acquire(
  tryLock: () => Promise<Lock | undefined>,
  what: string,
  wait: boolean,
  context: Context,
): Promise<Lock> {
  for (let waiting = false; ; waiting = true) {
    const lock = await tryLock();
    if (lock) return lock;
    if (!wait)
      throw new SnapferryError('LOCKED', `another run is using ${what}`, { hint: 'Use --wait to wait for it.' });
    if (!waiting) context.log.info(`Waiting for another run that is using ${what}`);
    await sleep(POLL_MS, undefined, { signal: context.signal });
  }
}

/** Jobs of one run may use a target side by side, so they hold its lock together. */
export class SharedLocks {
  private readonly held = new Map<string, { lock: Promise<Lock>; users: number }>();
  private readonly releasing = new Map<string, Promise<void>>();

  /** `take` is called only by the first user. */
  async share(key: string, take: () => Promise<Lock>): Promise<Lock> {
    const entry = this.held.get(key) ?? { lock: Promise.allSettled([this.releasing.get(key)]).then(take), users: 0 };
    this.held.set(key, entry);
    entry.users++;
    const lock = await entry.lock.catch((thrown) => {
      this.held.delete(key);
      throw thrown;
    });
    return {
      release: async () => {
        if (--entry.users > 0) return;
        // Whoever comes next must not race the release.
        const released = lock.release();
        this.held.delete(key);
        this.releasing.set(key, released);
        await released;
      },
    };
  }
}
