import { SnapferryError } from '../../base/errors.js';
import { carry, type Receipt, type SinkLeg, type SourceLeg } from '../carry.js';
import { type ReceiveRequest, type SendRequest, stallMs } from '../host.js';

// The server's end of a stream that crosses the link.

export const INPUT = 0;
export const OUTPUT = 1;

export async function moveStream(
  openSource: () => Promise<SourceLeg>,
  openSink: () => Promise<SinkLeg>,
  signal: AbortSignal,
): Promise<Receipt> {
  const [arrival] = (await carry(openSource, [openSink], { signal })).arrivals;
  if (!arrival?.receipt) throw arrival?.failure;
  return arrival.receipt;
}

export function wireSink({ link }: SendRequest, offers: number | undefined): SinkLeg {
  return {
    spec: {
      fd: OUTPUT,
      replies: INPUT,
      framed: true,
      widening: { offers },
      compress: link.compress,
      bytesPerSecond: link.bytesPerSecond,
      timeoutMs: stallMs(link),
    },
    finish: async (result, sourceFailure) => {
      // A client that asked us to stop is still there.
      if (result.failure?.errno === 'ECANCELED') throw new SnapferryError('INCOMPLETE', result.failure.message);
      if (result.failure ?? sourceFailure) throw result.failure ?? sourceFailure;
      return result;
    },
  };
}

export function wireSource({ verify, link }: ReceiveRequest, offers: number | undefined): SourceLeg {
  return {
    spec: { fd: INPUT, framed: true, widening: { offers }, verify, timeoutMs: stallMs(link) },
    finish: async () => {},
  };
}
