import { SnapferryError } from '../base/errors.js';
import type { Host } from './host.js';
import { ServeSession } from './serve/client-session.js';
import { ServeHost } from './serve/serve-host.js';
import type { SshConnection } from './ssh/connection.js';

/** Uses snapferry on the far side if it answers, and btrfs-progs otherwise. */
export async function connectHost(connection: SshConnection): Promise<Host> {
  const { settings, context, urlPrefix } = connection;
  const session = settings.serve === 'never' ? 'not asked for' : await ServeSession.open(connection);
  if (typeof session !== 'string') {
    context.log.debug(`${urlPrefix} has snapferry`);
    return new ServeHost(connection, session);
  }
  if (settings.serve === 'always')
    throw new SnapferryError('MISSING_PROGRAM', `snapferry does not run on ${urlPrefix}: ${session}`);
  context.log.debug(`Using btrfs-progs on ${urlPrefix}; snapferry there: ${session}`);
  const { ProgsHost } = await import('./progs/progs-host.js');
  return ProgsHost.connect(connection);
}
