import { asError } from './errors.js';

/** Like Promise.all over `items`, with at most `limit` at a time. It waits for all, also when one fails. */
export async function mapLimited<T, R>(
  items: readonly T[],
  limit: number,
  work: (item: T) => Promise<R>,
): Promise<R[]> {
  const results: R[] = [];
  const waiting = items.entries();
  const lanes = Array.from({ length: Math.min(limit, items.length) }, async () => {
    for (const [index, item] of waiting) results[index] = await work(item);
  });
  for (const lane of await Promise.allSettled(lanes)) if (lane.status === 'rejected') throw lane.reason;
  return results;
}

/** Collects clean-up steps, and runs them in reverse order. */
export class Cleanup {
  private readonly steps: (() => unknown)[] = [];

  add(step: () => unknown): void {
    this.steps.push(step);
  }

  /** Runs every step, then throws the first failure. */
  async run(): Promise<void> {
    const failures: unknown[] = [];
    for (let step = this.steps.pop(); step; step = this.steps.pop()) {
      try {
        await step();
      } catch (thrown) {
        failures.push(thrown);
      }
    }
    if (failures.length > 0) throw asError(failures[0]);
  }
}

/** Cleans up only if `work` fails; on success its result takes the clean-up over. */
export async function cleanUpOnFailure<T>(work: (cleanup: Cleanup) => Promise<T>): Promise<T> {
  const cleanup = new Cleanup();
  try {
    return await work(cleanup);
  } catch (thrown) {
    // The first failure is the one that explains the rest.
    await cleanup.run().catch(() => {});
    throw thrown;
  }
}

export function withCleanup<T>(work: (cleanup: Cleanup) => Promise<T>): Promise<T> {
  return cleanUpOnFailure(async (cleanup) => {
    const result = await work(cleanup);
    await cleanup.run();
    return result;
  });
}

/** Lets so many in at a time, in the order in which they came. */
export class Turnstile {
  private readonly waiting: (() => void)[] = [];

  constructor(private room: number) {}

  async pass<T>(work: () => Promise<T>): Promise<T> {
    if (this.room > 0) this.room--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    try {
      return await work();
    } finally {
      const next = this.waiting.shift();
      if (next) next();
      else this.room++;
    }
  }
}

/** Like `cached`, but a lost link fails only the caller that met it. The others, waiting or later, try for themselves. */
export async function cachedUnlessLost<Key, Value>(
  cache: {
    get(key: Key): Promise<Value> | undefined;
    set(key: Key, value: Promise<Value>): unknown;
    delete(key: Key): unknown;
  },
  key: Key,
  make: () => Promise<Value>,
): Promise<Value> {
  const isLost = (thrown: unknown): boolean => asError(thrown).code === 'LINK_LOST';
  for (let known = cache.get(key); known; known = cache.get(key)) {
    try {
      return await known;
    } catch (thrown) {
      if (!isLost(thrown)) throw thrown;
    }
  }
  const made = make().catch((thrown) => {
    if (isLost(thrown)) cache.delete(key);
    throw thrown;
  });
  cache.set(key, made);
  return made;
}
