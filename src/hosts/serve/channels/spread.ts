import { randomBytes } from 'node:crypto';
import { closeSync } from 'node:fs';
import type { Logger } from '../../../base/context.js';
import { failureOf } from '../../../base/errors.js';
import { makePipe, readUntil } from '../../../native/system.js';
import type { Widening } from '../../../native/transfer.js';
import type { SessionPool } from '../session-pool.js';
import { Offers } from './offers.js';

/** The client's side of spreading one stream over channels. It asks for more once the first one limits the flow. */
export class Spread {
  /** Lets our other sessions find the transfer on the server. */
  readonly ticket = randomBytes(16).toString('hex');
  readonly widening: Widening;
  private readonly offers = new Offers();
  private readonly wishes = makePipe('both');
  private readonly outcome: Promise<boolean>;
  private settle: ((isWhole: boolean) => void) | undefined;

  constructor(
    private readonly pool: SessionPool,
    private readonly lent: 'input' | 'output',
    private readonly wanted: number,
    private readonly log: Logger,
  ) {
    this.widening = { offers: this.offers.fd, wishes: this.wishes.write, roundTripMs: Math.ceil(pool.roundTripMs) };
    this.outcome = new Promise((resolve) => {
      this.settle = resolve;
    });
    void failureOf(() => this.widenOnWish());
  }

  private async widenOnWish(): Promise<void> {
    const wish = await readUntil(this.wishes.read, '!', 1).finally(() => closeSync(this.wishes.read));
    if (!wish || !this.settle) return;
    const further = Math.min(this.wanted, this.pool.channelsForEach()) - 1;
    await Promise.all(Array.from({ length: further }, (_, id) => failureOf(() => this.addChannel(id))));
    this.offers.end();
  }

  private async addChannel(id: number): Promise<void> {
    const session = await this.pool.borrowSpare();
    if (!session) return;
    let hasJoined = false;
    try {
      if (!this.settle) return;
      await session.request('join', { ticket: this.ticket, id }, {});
      hasJoined = await session.reply('join', {});
      if (!hasJoined) return;
      this.offers.add(id, session.channel[this.lent]);
      this.log.debug('A further ssh channel has joined the transfer');
    } finally {
      void this.outcome.then((isWhole) => this.pool.giveSpareBack(session, isWhole || !hasJoined));
    }
  }

  /** Once the addon is done. Unless the stream was whole, the further channels are closed, which wakes the far side. */
  end(isWhole: boolean): void {
    if (!this.settle) return;
    this.settle(isWhole);
    this.settle = undefined;
    this.offers.close();
    closeSync(this.wishes.write);
  }
}
