import { Cleanup, cachedUnlessLost } from '../base/async.js';
import { cached } from '../base/collections.js';
import type { Context } from '../base/context.js';
import type { SshSettings } from '../plan/job.js';
import type { SshHost } from '../plan/location.js';
import type { Host } from './host.js';
import { LocalHost } from './local/local-host.js';
import { SharedLocks } from './locks.js';
import type { SshConnection } from './ssh/connection.js';
import type { Doorway } from './ssh/doorway.js';

/** The same for all who reach one sshd, as whichever user. */
const serverKey = ({ host, port }: SshHost, { options }: SshSettings): string =>
  JSON.stringify([host, port, options.filter((option) => /^(HostName|Port|Proxy)/i.test(option))]);

/** The same for all who can share a login. Compression is chosen for each stream. */
const loginKey = (address: SshHost, { compress: _, ...settings }: SshSettings): string =>
  JSON.stringify([address, settings]);

/** The machines that one invocation talks to. Each is connected to once, on first use. */
export class Connections {
  readonly local = new LocalHost();
  readonly locks = new SharedLocks();
  /** Runs last, when no lock is held any more. */
  readonly cleanup = new Cleanup();
  private readonly connections = new Map<string, Promise<SshConnection>>();
  private readonly hosts = new Map<string, Promise<Host>>();
  private readonly doorways = new Map<string, Doorway>();

  constructor(readonly context: Context) {}

  connection(address: SshHost, settings: SshSettings): Promise<SshConnection> {
    return cached(this.connections, loginKey(address, settings), async () => {
      const [{ SshConnection }, { Doorway }] = await Promise.all([
        import('./ssh/connection.js'),
        import('./ssh/doorway.js'),
      ]);
      const doorway = cached(this.doorways, serverKey(address, settings), () => new Doorway(this.context));
      return new SshConnection(address, settings, this.context, doorway);
    });
  }

  async host(address: SshHost | undefined, settings: SshSettings): Promise<Host> {
    if (!address) return this.local;
    return cachedUnlessLost(this.hosts, loginKey(address, settings), async () => {
      const { connectHost } = await import('./connect-host.js');
      return connectHost(await this.connection(address, settings));
    });
  }

  async close(): Promise<void> {
    for (const opened of [this.hosts, this.connections]) {
      await Promise.allSettled([...opened.values()].map(async (each) => (await each).close()));
    }
    await this.cleanup.run();
  }
}

export async function withConnections<T>(context: Context, work: (connections: Connections) => Promise<T>): Promise<T> {
  const connections = new Connections(context);
  try {
    return await work(connections);
  } finally {
    await connections.close();
  }
}
