import { setTimeout as sleep } from 'node:timers/promises';
import { SnapferryError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import type { Lock } from '../host.js';

/** A lock that a process on the far side holds for us, and that ends with it. */
export interface RemoteLock extends Lock {
  isHeld(): boolean;
}

// The far side of a run that was cut off needs a moment to save its checkpoint.
const FIRST_PATIENCE_MS = 3000;
const RENEWAL_PATIENCE_MS = 60_000;
const POLL_MS = 300;

/** The locks that we hold on one host. A lost link loses them, so they are taken again before anything is changed. */
export class RemoteLocks {
  private readonly held = new Map<string, RemoteLock>();
  private renewal: Promise<void> | undefined;

  constructor(
    private readonly take: (path: string) => Promise<RemoteLock | undefined>,
    private readonly signal: AbortSignal,
  ) {}

  private async takeWithin(path: string, patienceMs: number): Promise<RemoteLock | undefined> {
    for (const deadline = Date.now() + patienceMs; ; await sleep(POLL_MS, undefined, { signal: this.signal })) {
      const lock = await this.take(path);
      if (lock || Date.now() > deadline) return lock;
    }
  }

  async tryLock(path: string): Promise<Lock | undefined> {
    const lock = await this.takeWithin(path, FIRST_PATIENCE_MS);
    if (!lock) return undefined;
    this.held.set(path, lock);
    return {
      release: async () => {
        const current = this.held.get(path);
        this.held.delete(path);
        // If the link is gone, so is the lock.
        await current?.release().catch(() => {});
      },
    };
  }

  renew(): Promise<void> {
    this.renewal ??= this.renewLost().finally(() => {
      this.renewal = undefined;
    });
    return this.renewal;
  }

  private async renewLost(): Promise<void> {
    for (const [path, lock] of this.held) {
      if (lock.isHeld()) continue;
      await lock.release().catch(() => {});
      const again = await this.takeWithin(path, RENEWAL_PATIENCE_MS);
      if (!again)
        throw new SnapferryError('LINK_LOST', `the lock ${quote(path)} was lost with the connection, and is now taken`);
      this.held.set(path, again);
    }
  }
}
