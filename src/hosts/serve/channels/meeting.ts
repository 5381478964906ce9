import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { closeSync, constants, openSync, realpathSync } from 'node:fs';
import { connect, createServer, type Socket } from 'node:net';
import { failureOf, SnapferryError, throwIfAborted } from '../../../base/errors.js';
import type { ServeOptions } from '../options.js';
import { MOST_CHANNELS } from '../protocol.js';
import { Offers } from './offers.js';

// On the server, each channel has a process of its own. One that joins a transfer lends its stdin or stdout to the
// process that runs it, and waits. They talk over a socket that only the same client's processes can find:
//   guest: secret, pid and channel id    host: TAKEN    guest: READY, once its client knows    host: IN_STEP, at the end

const [TAKEN, READY, IN_STEP] = ['t', 'r', 's'];

// An older Node cuts the name at its first zero byte. By its libuv, all then share one name, or connecting spins for ever.
const HAS_ABSTRACT_SOCKETS = process.versions.node.localeCompare('20.8', 'en', { numeric: true }) >= 0;

/** The ticket comes from the client. All else comes from the forced command, so another client's ticket leads nowhere. */
function placeOf(ticket: string, { root, appendOnly, readOnly }: ServeOptions): { address: string; secret: string } {
  const hash = (value: unknown): string => createHash('sha256').update(JSON.stringify(value)).digest('hex');
  const secret = hash([ticket, process.geteuid?.(), root && realpathSync(root), !appendOnly, !readOnly]);
  // Any user can see the name of either kind. Only an abstract socket leaves no file behind if we are killed.
  return { address: `${HAS_ABSTRACT_SOCKETS ? '\0' : '/tmp/.'}snapferry-${hash(secret)}`, secret };
}

/** What the other says next, or nothing if it has hung up. */
function listenTo(socket: Socket): () => Promise<string> {
  const chunks = socket.setEncoding('latin1')[Symbol.asyncIterator]();
  socket.on('error', () => {});
  return () =>
    chunks.next().then(
      ({ value }) => value ?? '',
      () => '',
    );
}

/** Runs a transfer that further channels can join. `lent` is the descriptor that it needs of each. */
export async function hostChannels<T>(
  ticket: string | undefined,
  options: ServeOptions,
  lent: 'stdin' | 'stdout',
  transfer: (offers: number | undefined) => Promise<T>,
): Promise<T> {
  if (ticket === undefined) return transfer(undefined);
  const { address, secret } = placeOf(ticket, options);
  const offers = new Offers();
  /** With its descriptor, once it has joined. */
  const guests = new Map<Socket, number | undefined>();
  const welcome = async (socket: Socket): Promise<void> => {
    guests.set(socket, undefined);
    const next = listenTo(socket);
    const [given, pid, id] = (await next()).split(' ');
    const joined = [...guests.values()].filter((fd) => fd !== undefined);
    if (given !== secret || !guests.has(socket) || joined.length >= MOST_CHANNELS) throw new Error('refused');
    const [number, access] = lent === 'stdin' ? [0, constants.O_RDONLY] : [1, constants.O_WRONLY];
    const fd = openSync(`/proc/${Number(pid)}/fd/${number}`, access | constants.O_NONBLOCK);
    guests.set(socket, fd);
    socket.write(TAKEN);
    if ((await next()) === READY) offers.add(Number(id), fd);
  };
  const server = createServer((socket) =>
    welcome(socket).catch(() => {
      guests.delete(socket);
      socket.destroy();
    }),
  );
  // Strangers get nowhere, and must not use up our descriptors either.
  server.maxConnections = 4 * MOST_CHANNELS;
  // If this fails, nobody can join, and one channel does the work.
  server.on('error', () => {}).listen(address);
  let isWhole = false;
  try {
    const result = await transfer(offers.fd);
    isWhole = true;
    return result;
  } finally {
    server.close();
    offers.close();
    for (const [socket, fd] of guests) {
      if (fd !== undefined) closeSync(fd);
      if (fd !== undefined && isWhole) socket.end(IN_STEP);
      else socket.destroy();
    }
    guests.clear();
  }
}

/** A session's part as a further channel of another session's transfer. */
export class Guest {
  private visit: { socket: Socket; next: () => Promise<string>; heard: string } | undefined;

  constructor(private readonly options: ServeOptions) {}

  /** Returns whether the transfer has taken this channel. */
  async join(ticket: string, id: number): Promise<boolean> {
    const { address, secret } = placeOf(ticket, this.options);
    const socket = connect(address);
    if (await failureOf(() => once(socket, 'connect'))) return false;
    const next = listenTo(socket);
    socket.write(`${secret} ${process.pid} ${id}`);
    const heard = await next();
    if (heard.startsWith(TAKEN)) this.visit = { socket, next, heard };
    return this.visit !== undefined;
  }

  /** Follows each reply. After a failed transfer the channel may be in the middle of a frame, so the session ends. */
  async waitWhileLent(signal: AbortSignal): Promise<void> {
    if (!this.visit) return;
    const { socket, next, heard } = this.visit;
    this.visit = undefined;
    const leave = (): void => void socket.destroy();
    signal.addEventListener('abort', leave);
    if (heard === TAKEN) socket.write(READY);
    const last = heard === TAKEN ? await next() : heard.slice(TAKEN.length);
    signal.removeEventListener('abort', leave);
    leave();
    throwIfAborted(signal);
    if (last !== IN_STEP) throw new SnapferryError('LINK_LOST', 'the transfer that this channel had joined has failed');
  }
}
