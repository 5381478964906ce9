import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import { type ErrorCode, SnapferryError, systemError } from '../base/errors.js';
import { loadAddon, rebuildHint } from './loading/load.js';

/** Every export takes one object. The modules beside this one give them their types. */
type Addon = Record<string, (fields: object) => unknown>;

interface RawTask {
  done: Promise<unknown>;
  cancel(): void;
  progress(): number;
}

export interface TaskOptions {
  signal?: AbortSignal | undefined;
  onProgress?: ((bytes: number) => void) | undefined;
}

const PROGRESS_INTERVAL_MS = 100;

let loaded: Addon | undefined;

function lacksPrivilege(errno: string | undefined): boolean {
  return (errno === 'EPERM' || errno === 'EACCES') && process.geteuid?.() !== 0;
}

export function fromNative(thrown: unknown): SnapferryError {
  const { code, message, errno: number } = thrown as { code: ErrorCode; message: string; errno: number };
  const errno =
    Object.entries(constants.errno).find(([, value]) => value === number)?.[0] ?? getSystemErrorMap().get(-number)?.[0];
  if (!lacksPrivilege(errno)) return systemError(code, message, errno);
  return new SnapferryError('NO_PRIVILEGE', message, { errno, hint: privilegeHint(message) });
}

function privilegeHint(message: string): string {
  if (message.includes('create the snapshot')) {
    return 'Without root, you must own the source subvolume and be able to write to the snapshot folder.';
  }
  if (message.includes('delete the subvolume')) {
    return 'Deleting needs CAP_SYS_ADMIN (root), or else the mount option user_subvol_rm_allowed and --convert-rw.';
  }
  if (message.includes('change the owner')) return 'Receiving files of other users needs CAP_CHOWN. Run it as root.';
  return 'The kernel allows this only with CAP_SYS_ADMIN. Run it as root.';
}

export const uuidBytes = (uuid: string): Buffer => Buffer.from(uuid.replaceAll('-', ''), 'hex');

export function call<T>(name: string, fields: object = {}): T {
  loaded ??= loadAddon() as Addon;
  const exported = loaded[name];
  if (!exported)
    throw new SnapferryError('MISSING_LIBRARY', 'the native addon is out of date', { hint: rebuildHint() });
  try {
    return exported(fields) as T;
  } catch (thrown) {
    throw fromNative(thrown);
  }
}

/** Runs an export that works on its own thread. Its descriptors must stay open until this settles. */
export async function runTask<T>(name: string, fields: object, { signal, onProgress }: TaskOptions = {}): Promise<T> {
  const task = call<RawTask>(name, fields);
  const timer = onProgress && setInterval(() => onProgress(task.progress()), PROGRESS_INTERVAL_MS);
  if (signal?.aborted) task.cancel();
  signal?.addEventListener('abort', task.cancel);
  try {
    return (await task.done) as T;
  } catch (thrown) {
    throw fromNative(thrown);
  } finally {
    clearInterval(timer);
    signal?.removeEventListener('abort', task.cancel);
  }
}
