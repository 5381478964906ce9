import { basename, dirname, join, resolve } from 'node:path';
import { withCleanup } from '../../base/async.js';
import { failureOf } from '../../base/errors.js';
import { type Lock, PRIVATE_FOLDER, STORE_LOCK } from '../host.js';
import { LocalHost } from '../local/local-host.js';
import { forbidden, type Gate, gateFor } from './confinement.js';
import type { Pruned, ServedStore, ServeOptions, Steward } from './options.js';

const MOST_LOCKS = 1000;

export const storeAt = (label: string, gate: Gate): ServedStore => ({ label, directory: gate.folder(label) });
const lockOf = (store: string): string => join(store, PRIVATE_FOLDER, STORE_LOCK);

/** The locks of one session. A push lasts for as long as its client holds the lock of a store. */
export class Pushes {
  private readonly host = new LocalHost();
  private readonly locks = new Map<string, Lock>();
  /** The stores that are due to be pruned when the session ends, in case the client never lets their locks go. */
  private readonly open = new Set<string>();

  constructor(
    private readonly options: ServeOptions,
    private readonly steward: Steward | undefined,
  ) {}

  async lock(path: string, gate: Gate): Promise<boolean> {
    if (this.locks.size >= MOST_LOCKS) throw forbidden(`hold more than ${MOST_LOCKS} locks`);
    const lock = await this.host.tryLock(gate.entry(path));
    if (lock) this.locks.set(resolve(path), lock);
    if (lock && basename(path) === STORE_LOCK) this.noteChange(dirname(dirname(resolve(path))));
    return lock !== undefined;
  }

  noteChange(store: string): void {
    if (this.options.keepBackups && this.open.size < MOST_LOCKS) this.open.add(resolve(store));
  }

  /** Does nothing unless the server has a policy, and this session the store's lock. */
  async prune(store: string, gate: Gate): Promise<Pruned | undefined> {
    if (!this.options.keepBackups || !this.locks.has(lockOf(resolve(store)))) return undefined;
    const result = await this.steward?.prune(storeAt(store, gate));
    return result && { ...result, problems: result.problems.map((problem) => gate.reveal(problem)) };
  }

  async unlock(given: string, gate: Gate): Promise<Pruned | undefined> {
    const path = resolve(given);
    const store = dirname(dirname(path));
    try {
      if (!this.locks.has(path) || path !== lockOf(store)) return undefined;
      this.open.delete(store);
      if (this.options.appendOnly) await this.steward?.closePush(storeAt(store, gate));
      return await this.prune(store, gate);
    } finally {
      await this.locks.get(path)?.release();
      this.locks.delete(path);
    }
  }

  /** For a client that is gone. If another session has a store's lock, that one will prune. */
  async end(): Promise<void> {
    for (const store of [...this.open]) {
      await failureOf(() =>
        withCleanup(async (cleanup) => {
          const gate = gateFor(this.options.root, cleanup);
          if (!this.locks.has(lockOf(store))) await this.lock(lockOf(store), gate);
          await this.prune(store, gate);
        }),
      );
    }
  }
}
