import { fchmodSync, writeFileSync } from 'node:fs';
import { rawBytes } from '../base/raw-names.js';
import { call, runTask } from './addon.js';

export interface Capabilities {
  /** The highest send stream version of the running kernel. */
  streamVersion: number;
  crc32c: string;
}

export interface IoOptions {
  signal?: AbortSignal | undefined;
  /** Silence for this long counts as a lost link. */
  timeoutMs?: number | undefined;
}

export const capabilities = (): Capabilities => call('capabilities');

/** Takes a flock, which lasts until the descriptor is closed or the process dies. False if another holds it. */
export const tryLock = (fd: number, shared = false): boolean => call('tryLock', { fd, shared });

/** A real pipe, where Node would give a socket. `ours` names the end that the addon will use. */
export const makePipe = (ours?: 'read' | 'write' | 'both'): { read: number; write: number } => call('pipe', { ours });

/** A task can time out or be cancelled in the middle of a write only on such a descriptor. */
export const setNonBlocking = (fd: number): void => call('setNonBlocking', { fd });

export const dropCache = (fd: number): void => call('dropCache', { fd });

/** A file with no name and no place on a disk, which only its owner can read. The caller closes it. */
export function memoryFile(content: Buffer): number {
  const fd = call<number>('memoryFile');
  fchmodSync(fd, 0o600);
  writeFileSync(fd, content);
  return fd;
}

/**
 * A socket in Linux's abstract namespace, or undefined if that fails. The `net` of Node 18 cannot be left to make one:
 * depending on its libuv, it drops the name, refuses it, or spins for ever at exit.
 */
export const abstractSocket = (action: 'bind' | 'connect', name: string): number | undefined =>
  call('abstractSocket', { name, bind: action === 'bind' });

export const renameWithoutReplacing = (from: string, to: string): void =>
  call('rename', { from: rawBytes(from), to: rawBytes(to) });
export const exchange = (from: string, to: string): void => call('rename', { from, to, exchange: true });

/** Reads up to and with `marker` and no further, or until the end or `limit`. */
export function readUntil(
  fd: number,
  marker: string,
  limit: number,
  { signal, timeoutMs }: IoOptions = {},
): Promise<string> {
  return runTask('readUntil', { fd, marker, limit, timeoutMs }, { signal });
}

export function writeAll(fd: number, bytes: string | Buffer, { signal, timeoutMs }: IoOptions = {}): Promise<void> {
  return runTask('write', { fd, bytes, timeoutMs }, { signal });
}

/** The next message frame's text, or undefined at the end. Frames of stream data are dropped. */
export function readMessage(fd: number, limit: number, options: IoOptions = {}): Promise<string | undefined> {
  return runTask('readMessage', { fd, limit, timeoutMs: options.timeoutMs }, options);
}
