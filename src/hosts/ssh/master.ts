import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Turnstile } from '../../base/async.js';
import { runtimeDirectory, uniqueSuffix } from '../../base/files.js';

/** One login that several commands share: OpenSSH's ControlMaster. It is made by the first of them, and again after a loss. */
export class Master {
  readonly socket = join(runtimeDirectory(), uniqueSuffix());
  /** The commands that run on it, or are about to. */
  sessions = 0;
  private readonly login = new Turnstile(1);
  /** The user's options can turn sharing off, and there is then no socket to go by. */
  private state: 'new' | 'shared' | 'unshared' = 'new';

  get isUp(): boolean {
    return this.state === 'unshared' || (this.state === 'shared' && existsSync(this.socket));
  }

  /** Until one command has answered, the others wait, or each would log in by itself. */
  async begin<T>(start: () => Promise<T>): Promise<T> {
    const logIn = async (): Promise<{ answer: T } | undefined> => {
      if (this.isUp) return undefined;
      const answer = await start();
      this.state = existsSync(this.socket) ? 'shared' : 'unshared';
      return { answer };
    };
    const first = this.isUp ? undefined : await this.login.pass(logIn);
    return first ? first.answer : start();
  }
}
