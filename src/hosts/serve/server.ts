import { withCleanup } from '../../base/async.js';
import { asError, SnapferryError, throwIfAborted } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { readMessage, setNonBlocking, writeAll } from '../../native/system.js';
import { Guest } from './channels/meeting.js';
import { gateFor } from './confinement.js';
import { type Handlers, makeHandlers } from './handlers.js';
import { decodeMessage, encodeMessage, frame, REQUEST_LIMIT } from './messages.js';
import type { ServeOptions, Steward } from './options.js';
import { Permissions } from './permissions.js';
import {
  checked,
  GREETING,
  IDLE_LIMIT_MS,
  OPERATIONS,
  type OperationName,
  PROTOCOL_VERSION,
  REQUEST,
} from './protocol.js';
import { Pushes } from './pushes.js';
import { INPUT, OUTPUT } from './wire.js';

/** The reply to one message. Throws only when the link is lost. */
function makeResponder(options: ServeOptions, handlers: Handlers): (json: string) => Promise<Buffer | undefined> {
  const may = new Permissions(options);
  return (json) =>
    withCleanup(async (cleanup) => {
      const gate = gateFor(options.root, cleanup);
      let op = '';
      try {
        const request = checked(REQUEST, decodeMessage(json, REQUEST_LIMIT), 'the request');
        op = request.op;
        // It was meant for a send that has ended meanwhile.
        if (op === 'stop') return undefined;
        if (request.version !== PROTOCOL_VERSION || !Object.hasOwn(OPERATIONS, op)) {
          throw new SnapferryError('UNSUPPORTED', `there is no request ${quote(op)} in protocol ${request.version}`);
        }
        const name = op as OperationName;
        may.checkOperation(name);
        const args = checked(OPERATIONS[name].args, request.args ?? {}, `the request ${op}`);
        return encodeMessage({ result: await handlers[name](args as never, gate) });
      } catch (thrown) {
        const { code, message, hint, errno } = asError(thrown);
        // Ending lets the locks go, which the client needs for its next attempt.
        if (code === 'LINK_LOST') throw thrown;
        const reply = encodeMessage({ error: { code, message: gate.reveal(message), hint, errno } });
        // The client of a send waits for the stream's last frame before it looks for a reply.
        return op === 'send' ? Buffer.concat([frame('A', 'see the reply'), reply]) : reply;
      }
    });
}

/** Serves one client on stdin and stdout until it hangs up. An append-only server, and one with a policy, needs a `steward`. */
export async function serve(options: ServeOptions, steward: Steward | undefined, signal: AbortSignal): Promise<void> {
  const pushes = new Pushes(options, steward);
  const guest = new Guest(options);
  const respond = makeResponder(options, makeHandlers(options, pushes, guest, steward, signal));
  setNonBlocking(OUTPUT);
  await writeAll(OUTPUT, Buffer.concat([Buffer.from(GREETING), encodeMessage({ versions: [PROTOCOL_VERSION] })]));
  try {
    for (;;) {
      const json = await readMessage(INPUT, REQUEST_LIMIT.bytes, { signal, timeoutMs: IDLE_LIMIT_MS });
      if (json === undefined) return;
      const reply = await respond(json);
      // A stream may have stopped inside a frame. Hanging up tells the client to keep what has arrived.
      throwIfAborted(signal);
      if (reply) await writeAll(OUTPUT, reply, { signal, timeoutMs: IDLE_LIMIT_MS });
      await guest.waitWhileLent(signal);
    }
  } finally {
    if (!signal.aborted) await pushes.end();
  }
}
