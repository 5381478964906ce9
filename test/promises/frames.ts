import type { Readable } from 'node:stream';
import { frame } from '../support/streams.js';

// Version 1's framing, written out here so that a change to the product's cannot pass unseen.

export const GREETING = '\nsnapferry serve is here\n';

/** A message is JSON; any other payload is base64. */
export type Frame = { type: 'M'; message } | { type: 'D' | 'Z' | 'K' | 'E' | 'A'; payload: string };

export const bytesOf = (each: Frame): Buffer =>
  frame(each.type, each.type === 'M' ? Buffer.from(JSON.stringify(each.message)) : Buffer.from(each.payload, 'base64'));

export async function* framesFrom(input: Readable, greeting = ''): AsyncGenerator<Frame> {
  let unread = Buffer.alloc(0);
  let at = greeting.length;
  for await (const chunk of input.iterator({ destroyOnReturn: false })) {
    unread = Buffer.concat([unread, chunk]);
    if (at > 0 && !greeting.startsWith(unread.toString('latin1', 0, at))) throw new Error(`greeted with ${unread}`);
    while (unread.length >= at + 5 && unread.length >= at + 5 + unread.readUInt32LE(at + 1)) {
      const [type, end] = [unread.toString('latin1', at, at + 1), at + 5 + unread.readUInt32LE(at + 1)];
      const payload = unread.subarray(at + 5, end);
      if (!'MDZKEA'.includes(type)) throw new Error(`version 1 has no frame of type ${type}`);
      yield type === 'M'
        ? { type, message: JSON.parse(String(payload)) }
        : { type, payload: payload.toString('base64') };
      [unread, at] = [unread.subarray(end), 0];
    }
  }
}
