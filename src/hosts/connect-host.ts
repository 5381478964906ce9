import { asError, isInterruption, SnapferryError, unlessInterrupted } from '../base/errors.js';
import { kernelRefusalIn } from '../native/kernel.js';
import type { Host } from './host.js';
import { ServeSession } from './serve/client-session.js';
import { ServeHost } from './serve/serve-host.js';
import type { SshConnection } from './ssh/connection.js';
import { SECURE_PATH_HINT, SERVE_FROM_OWN_PATH, whySudoHasNoServe } from './ssh/sudo.js';

interface NoServe {
  reason: string;
  /** The user has snapferry there, and sudo is in the way. */
  isOutOfReach?: boolean;
  hasOldKernel?: boolean;
}

function explained(printed: string): NoServe {
  const refusal = kernelRefusalIn(printed);
  return { reason: refusal ?? printed, hasOldKernel: refusal !== undefined };
}

async function openServe(connection: SshConnection): Promise<ServeSession | NoServe> {
  const { sudo, serve } = connection.settings;
  if (serve === 'never') return { reason: 'not asked for' };
  // A forced command may check for exactly these words.
  const usual = await ServeSession.open(connection, `${sudo ? 'sudo -n ' : ''}snapferry serve`);
  if (typeof usual !== 'string') return usual;
  if (!sudo || kernelRefusalIn(usual)) return explained(usual);

  const { RemoteShell } = await import('./ssh/remote-shell.js');
  const facts = await RemoteShell.askSudo(connection).catch(unlessInterrupted(undefined));
  if (!facts?.snapferry) return { reason: usual };
  let said: string | undefined;
  for (const command of SERVE_FROM_OWN_PATH) {
    const session = await ServeSession.open(connection, command);
    if (typeof session !== 'string') return session;
    said ??= session;
    if (kernelRefusalIn(session)) return explained(session);
  }
  return { reason: whySudoHasNoServe(facts.snapferry, said ?? usual), isOutOfReach: true };
}

/** Uses snapferry on the far side if it answers, and btrfs-progs otherwise. */
export async function connectHost(connection: SshConnection): Promise<Host> {
  const { settings, context, urlPrefix } = connection;
  const opened = await openServe(connection);
  if (opened instanceof ServeSession) {
    context.log.debug(`${urlPrefix} has snapferry`);
    return new ServeHost(connection, opened);
  }
  const { reason, isOutOfReach, hasOldKernel } = opened;
  const noServe = `snapferry does not run on ${urlPrefix}: ${reason}`;
  const hint = settings.sudo && !hasOldKernel ? SECURE_PATH_HINT : undefined;
  if (settings.serve === 'always')
    throw new SnapferryError(hasOldKernel ? 'UNSUPPORTED' : 'MISSING_PROGRAM', noServe, { hint });
  const level = hasOldKernel ? 'warning' : isOutOfReach ? 'info' : 'debug';
  context.log[level](`Using btrfs-progs on ${urlPrefix}; snapferry there: ${reason}`);
  const { ProgsHost } = await import('./progs/progs-host.js');
  return ProgsHost.connect(connection).catch((thrown) => {
    const failure = asError(thrown);
    if (!(isOutOfReach || hasOldKernel) || isInterruption(failure)) throw failure;
    throw new SnapferryError(failure.code, `${noServe}. Nor does btrfs-progs: ${failure.message}`, { hint });
  });
}
