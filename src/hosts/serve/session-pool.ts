import { SnapferryError } from '../../base/errors.js';
import type { SshConnection } from '../ssh/connection.js';
import { ServeSession } from './client-session.js';
import { KEEP_ALIVE_MS, MOST_CHANNELS } from './protocol.js';

/** A client's sessions with one server. Each does one thing at a time, so more are opened as they are needed. */
export class SessionPool {
  /** The shortest that a request has taken. */
  roundTripMs = Number.POSITIVE_INFINITY;
  /** The streams under way, which share the channels. */
  transfers = 0;
  /** Closing one of these would let a lock go, so they are never spares. */
  readonly lockers = new WeakSet<ServeSession>();
  private readonly idle: ServeSession[];
  private readonly keepAlive: NodeJS.Timeout;
  private readonly command: string;
  private isRefused = false;
  private isClosed = false;

  constructor(
    private readonly connection: SshConnection,
    first: ServeSession,
  ) {
    this.idle = [first];
    this.command = first.command;
    this.keepAlive = setInterval(() => this.idle.map((session) => session.keepAlive()), KEEP_ALIVE_MS).unref();
  }

  async borrow(): Promise<ServeSession> {
    for (let session = this.idle.pop(); session; session = this.idle.pop()) {
      if (session.channel.isAlive) return session;
      await session.channel.close();
    }
    const opened = await ServeSession.open(this.connection, this.command);
    if (typeof opened !== 'string') return opened;
    throw new SnapferryError('LINK_LOST', `snapferry no longer answers on ${this.connection.urlPrefix}: ${opened}`);
  }

  /** Returns whether it was idle. */
  borrowIfIdle(session: ServeSession): boolean {
    return this.idle.includes(session) && this.idle.splice(this.idle.indexOf(session), 1).length > 0;
  }

  giveBack(session: ServeSession): void {
    this.idle.push(session);
  }

  channelsForEach(): number {
    return Math.max(Math.floor(MOST_CHANNELS / this.transfers), 1);
  }

  /** A session that only adds speed. There is none if sshd may not have room for it. */
  async borrowSpare(): Promise<ServeSession | undefined> {
    const idle = this.idle.find((session) => session.channel.isAlive && !this.lockers.has(session));
    if (idle && this.borrowIfIdle(idle)) return idle;
    if (this.isRefused || this.connection.running >= MOST_CHANNELS) return undefined;
    const opened = await ServeSession.open(this.connection, this.command, { sharedOnly: true }).catch(String);
    if (typeof opened !== 'string') return opened;
    this.connection.context.log.debug(`${this.connection.urlPrefix} gives no further channel: ${opened}`);
    // Asking again would only fill the server's log.
    this.isRefused ||= opened.includes('Session open refused by peer');
    return undefined;
  }

  async giveSpareBack(session: ServeSession, isInStep: boolean): Promise<void> {
    // Requests go to the last, which should be the one that has the locks.
    if (isInStep && !this.isClosed) this.idle.unshift(session);
    else await session.channel.close();
  }

  /** Unless `waits`, it does not spend a round trip on hearing that the far side has ended. */
  async close(waits: boolean): Promise<void> {
    this.isClosed = true;
    clearInterval(this.keepAlive);
    await Promise.all(this.idle.map(({ channel }) => channel.close(waits ? undefined : 0)));
  }
}
