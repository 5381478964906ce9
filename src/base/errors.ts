import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import { quote } from './text.js';
import { NETWORK_ERRNOS } from './unreachable.js';

/** Scripts see these as `error.code`, so a released one keeps its meaning. */
export type ErrorCode =
  | 'USAGE'
  | 'CONFIG'
  | 'LOCKED'
  | 'NO_SPACE'
  | 'QUOTA_EXCEEDED'
  | 'DAMAGED'
  | 'STALE'
  | 'TOO_MUCH_CHANGED'
  | 'PROTECTED'
  | 'PARTIAL'
  | 'CANCELLED'
  | 'NOT_FOUND'
  | 'NOT_BTRFS'
  | 'NOT_A_SUBVOLUME'
  | 'SOURCE_RECEIVED'
  | 'SWAP_FILE'
  | 'UNREADABLE'
  | 'COLD_STORAGE'
  | 'TARGET_ABSENT'
  | 'WRONG_OWNER'
  | 'NAME_TAKEN'
  | 'PARENT_MISSING'
  | 'XATTR_REJECTED'
  | 'INCOMPLETE'
  | 'SEND_FAILED'
  | 'STREAM_CORRUPT'
  | 'STREAM_TRUNCATED'
  | 'STREAM_UNSUPPORTED'
  | 'STREAM_UNSAFE'
  | 'STREAM_CHANGED'
  | 'LINK_LOST'
  | 'FORBIDDEN'
  | 'COMMAND_FAILED'
  | 'MISSING_PROGRAM'
  | 'MISSING_LIBRARY'
  | 'NO_PRIVILEGE'
  | 'NEWER_FORMAT'
  | 'UNSUPPORTED'
  | 'BAD_INPUT'
  | 'SYSTEM'
  | 'INTERNAL';

export interface ErrorDetails {
  /** What the user can do about it. */
  hint?: string | undefined;
  /** The system's name for the cause, such as ENOSPC. */
  errno?: string | undefined;
  cause?: unknown;
}

/** An expected failure: its message says what failed, on which path, and why. */
export class SnapferryError extends Error {
  readonly code: ErrorCode;
  readonly hint: string | undefined;
  readonly errno: string | undefined;

  constructor(code: ErrorCode, message: string, details: ErrorDetails = {}) {
    super(message, { cause: details.cause });
    this.name = 'SnapferryError';
    this.code = code;
    this.hint = details.hint;
    this.errno = details.errno;
  }

  /** The same failure, with what was being done in front. */
  within(doing: string): SnapferryError {
    return new SnapferryError(this.code, `${doing}: ${this.message}`, this);
  }

  withHint(hint: string): SnapferryError {
    return new SnapferryError(this.code, this.message, { errno: this.errno, cause: this.cause, hint });
  }

  toJSON(): { code: ErrorCode; message: string; hint: string | undefined } {
    return { code: this.code, message: this.message, hint: this.hint };
  }
}

export function usageError(message: string, hint?: string): SnapferryError {
  return new SnapferryError('USAGE', message, { hint });
}

export function cancelledError(): SnapferryError {
  return new SnapferryError('CANCELLED', 'stopped before the end');
}

export function throwIfAborted(signal: AbortSignal): void {
  if (signal.aborted) throw cancelledError();
}

/** Gives the causes that users can act on a code and a remedy of their own. */
export function systemError(code: ErrorCode, message: string, errno: string | undefined): SnapferryError {
  if (errno === 'ENOSPC') {
    return new SnapferryError('NO_SPACE', message, { errno, hint: 'Free some space, or keep fewer backups.' });
  }
  if (errno === 'EDQUOT') {
    const hint = 'The disk is not full, but a qgroup is at its limit. Raise it with `btrfs qgroup limit`.';
    return new SnapferryError('QUOTA_EXCEEDED', message, { errno, hint });
  }
  const hint = errno === 'EACCES' && process.geteuid?.() !== 0 ? 'snapferry is not running as root.' : undefined;
  return new SnapferryError(code, message, { errno, hint });
}

/** Anything thrown, as a SnapferryError. What was not expected becomes INTERNAL and keeps its stack as the cause. */
export function asError(thrown: unknown): SnapferryError {
  if (thrown instanceof SnapferryError) return thrown;
  const { name, message, code, errno, syscall, path } = Object(thrown) as NodeJS.ErrnoException;
  if (name === 'AbortError') return cancelledError();
  if (syscall !== undefined && errno !== undefined) {
    // libuv has no name for this one.
    const isStale = -errno === constants.errno.ESTALE;
    const reason = isStale ? 'stale file handle' : (getSystemErrorMap().get(errno)?.[1] ?? message);
    return systemError(
      'SYSTEM',
      `cannot ${syscall}${path ? ` ${quote(path)}` : ''}: ${reason}`,
      isStale ? 'ESTALE' : code,
    );
  }
  return new SnapferryError('INTERNAL', message ?? String(thrown), { cause: thrown });
}

/** A lost link or a stop, which says nothing about the step that it cut short. */
export const isInterruption = ({ code }: Pick<SnapferryError, 'code'>): boolean =>
  code === 'LINK_LOST' || code === 'CANCELLED';

/** For `catch`: any failure but an interruption gives `fallback`. */
export const unlessInterrupted =
  <T>(fallback: T) =>
  (thrown: unknown): T => {
    if (isInterruption(asError(thrown))) throw thrown;
    return fallback;
  };

/** What an optional target may do without failing anything. */
export const isAway = ({ code, errno = '' }: Pick<SnapferryError, 'code'> & Pick<ErrorDetails, 'errno'>): boolean =>
  code === 'TARGET_ABSENT' || code === 'LINK_LOST' || code === 'NOT_BTRFS' || NETWORK_ERRNOS.includes(errno);

export const isOutOfSpace = ({ code }: SnapferryError): boolean => code === 'NO_SPACE' || code === 'QUOTA_EXCEEDED';

/** The errors of those among `count` things that failed. Beside a success, they become one PARTIAL. */
export function partialAmong(errors: readonly SnapferryError[], count: number): SnapferryError[] {
  return errors.length > 0 && errors.length < count
    ? [new SnapferryError('PARTIAL', errors.map(({ message }) => message).join('\n'))]
    : [...errors];
}

export function hasErrno(thrown: unknown, ...names: string[]): boolean {
  return names.includes(asError(thrown).errno ?? '');
}

/** The result of `work`, or undefined if what it wanted does not exist. */
export function unlessMissing<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (thrown) {
    if (hasErrno(thrown, 'ENOENT', 'ENOTDIR')) return undefined;
    throw thrown;
  }
}

/** The failure of `work`, if any, for steps after which the rest must go on. */
export async function failureOf(work: () => unknown): Promise<SnapferryError | undefined> {
  try {
    await work();
    return undefined;
  } catch (thrown) {
    return asError(thrown);
  }
}

/** The message and the remedy. Only a bug shows its stack. */
export function describeError(error: SnapferryError): string {
  const stack = error.code === 'INTERNAL' ? (error.cause as Error | undefined)?.stack : undefined;
  return [error.message, error.hint && `  ${error.hint}`, stack].filter(Boolean).join('\n');
}
