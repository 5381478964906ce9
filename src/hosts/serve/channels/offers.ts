import { closeSync, writeSync } from 'node:fs';
import { makePipe } from '../../../native/system.js';

/** Hands channels to a transfer that the addon is running. See native/transfer/pump/channels.h. */
export class Offers {
  private readonly pipe = makePipe('both');
  private isOpen = true;

  /** For the transfer's spec. */
  get fd(): number {
    return this.pipe.read;
  }

  /** `fd` must stay open until the transfer is over. */
  add(id: number, fd: number): void {
    if (this.isOpen) writeSync(this.pipe.write, new Uint32Array([id, fd]));
  }

  /** No more will come. */
  end(): void {
    if (this.isOpen) closeSync(this.pipe.write);
    this.isOpen = false;
  }

  /** Only once the transfer is over. */
  close(): void {
    this.end();
    closeSync(this.pipe.read);
  }
}
