import { writeSync } from 'node:fs';
import { asError, failureOf, isInterruption, SnapferryError } from '../../base/errors.js';
import { type IoOptions, readMessage, readUntil, writeAll } from '../../native/system.js';
import { Channel } from '../ssh/channel.js';
import type { SshConnection } from '../ssh/connection.js';
import { closingLines, isLinkFailure } from '../ssh/failures.js';
import { decodeMessage, encodeMessage, frame, REPLY_LIMIT, REQUEST_LIMIT } from './messages.js';
import {
  type Arguments,
  checked,
  GREETING,
  HELLO,
  OPERATIONS,
  type OperationName,
  PROTOCOL_VERSION,
  REPLY,
  type Result,
} from './protocol.js';

const BANNER_LIMIT = 64 * 1024;

/** One `snapferry serve` process on the far side. It does one thing at a time. */
export class ServeSession {
  private constructor(
    private readonly connection: SshConnection,
    readonly channel: Channel,
    /** What started it, and will start another. */
    readonly command: string,
  ) {}

  /** If snapferry does not answer although ssh works, returns why. A forced command answers whatever is asked for. */
  static open(connection: SshConnection, command: string, { sharedOnly = false } = {}): Promise<ServeSession | string> {
    return connection.begin(
      (start) => new ServeSession(connection, new Channel(start, command), command).greet(),
      sharedOnly,
    );
  }

  private async greet(): Promise<ServeSession | string> {
    const { connection, channel } = this;
    const options = { signal: connection.context.signal };
    try {
      if ((await readUntil(channel.output, GREETING, BANNER_LIMIT, options)).endsWith(GREETING)) {
        const { versions } = checked(HELLO, await this.read(options), 'the greeting');
        channel.forgetLoginNoise();
        if (versions.includes(PROTOCOL_VERSION)) return this;
        await channel.close();
        return `it speaks protocol ${versions.join(', ')}, and this release speaks ${PROTOCOL_VERSION}`;
      }
    } catch (thrown) {
      await channel.close(0);
      throw thrown;
    }
    const result = await channel.close();
    if (isLinkFailure(result)) throw connection.startFailure('snapferry serve', result);
    return closingLines(result) || 'it is not installed';
  }

  /** After this the two sides may be out of step, so the session ends. */
  async breakOff(cause: unknown): Promise<SnapferryError> {
    const error = asError(cause);
    const stalled = error.errno === 'ETIMEDOUT';
    const result = await this.channel.close(stalled ? 0 : undefined);
    if (stalled) await this.connection.close();
    if (error.code !== 'LINK_LOST' || stalled) return error.within(this.connection.urlPrefix);
    const said = result.stderr && `: ${result.stderr}`;
    return new SnapferryError('LINK_LOST', `the connection to ${this.connection.urlPrefix} was lost${said}`);
  }

  private async read(options: IoOptions): Promise<unknown> {
    const json = await readMessage(this.channel.output, REPLY_LIMIT.bytes, options);
    if (json === undefined) throw new SnapferryError('LINK_LOST', 'the connection was lost');
    return decodeMessage(json);
  }

  async write(bytes: Buffer, options: IoOptions): Promise<void> {
    const failure = await failureOf(() => writeAll(this.channel.input, bytes, options));
    if (failure) throw await this.breakOff(failure);
  }

  async request<Name extends OperationName>(
    op: Name | 'stop',
    args: Arguments<Name> | undefined,
    options: IoOptions,
  ): Promise<void> {
    return this.write(encodeMessage({ version: PROTOCOL_VERSION, op, args }, REQUEST_LIMIT), options);
  }

  async reply<Name extends OperationName>(op: Name, options: IoOptions): Promise<Result<Name>> {
    const message = await this.read(options).catch(async (thrown) => Promise.reject(await this.breakOff(thrown)));
    const { result, error } = checked(REPLY, message, 'a reply');
    if (!error) return checked(OPERATIONS[op].result, result, `the reply to ${op}`);
    // A server that was told to stop is, from here, a link that went down.
    if (isInterruption(error)) throw await this.breakOff(new SnapferryError('LINK_LOST', error.message));
    throw new SnapferryError(error.code, `${this.connection.urlPrefix}: ${error.message}`, error);
  }

  /** Only while no request is under way. */
  keepAlive(): void {
    void failureOf(() => this.channel.isAlive && writeSync(this.channel.input, frame('K')));
  }
}
