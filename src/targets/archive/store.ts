import { asError } from '../../base/errors.js';
import { type Lock, PRIVATE_FOLDER, STORE_LOCK } from '../../hosts/host.js';
import type { SpaceInfo } from '../../plan/space.js';
import type { TargetSite } from '../target.js';

/** One file on its way to or from a store. */
export interface FileLink {
  fd: number;
  /** Closes the descriptor, and returns only if the whole file got through and is safe. */
  finish(): Promise<void>;
  /** Closes it after a failure. Throws if the store knows the cause. */
  abort(): Promise<void>;
}

/** A folder of files on any storage. Names are relative to it. */
export interface Store {
  /** Set where a move copies the file and deletes the original, so that parts are written under their final names. */
  readonly writesInPlace?: boolean;
  /** Throws TARGET_ABSENT if it cannot be used. */
  site(): Promise<TargetSite>;
  /** Makes the folder and its private folder. */
  prepare(): Promise<void>;
  tryLock(): Promise<Lock | undefined>;
  /** The size of each file in `folder`, or of those whose names begin with `start`. None if it does not exist. */
  list(folder: string, start?: string): Promise<Map<string, number>>;
  folders(): Promise<string[]>;
  read(names: string[]): Promise<(string | undefined)[]>;
  /** The file appears whole or not at all. */
  write(name: string, text: string): Promise<void>;
  move(moves: [from: string, to: string][]): Promise<void>;
  remove(names: string[], unflushed?: boolean): Promise<void>;
  upload(name: string, signal: AbortSignal): Promise<FileLink>;
  /** With `pastDamage`, zeros stand in for what the store's disk cannot give, where that can be arranged. */
  download(name: string, signal: AbortSignal, pastDamage?: boolean): Promise<FileLink>;
  space(): Promise<SpaceInfo | undefined>;
  /** As a mount table names it. */
  filesystemType?(): Promise<string | undefined>;
  /** Throws COLD_STORAGE, which names them all, if any of these files must be thawed before it can be read. */
  requireThawed?(names: string[]): Promise<void>;
}

export const LOCK_FILE = `${PRIVATE_FOLDER}/${STORE_LOCK}`;

export const inPrivateFolder = (name: string): string => `${PRIVATE_FOLDER}/${name}`;

/** Returns false if the store's key may not delete. What is left then does no harm. */
export async function removeIfAllowed(store: Store, names: string[]): Promise<boolean> {
  try {
    if (names.length > 0) await store.remove(names);
    return true;
  } catch (thrown) {
    if (store.writesInPlace && asError(thrown).code === 'FORBIDDEN') return false;
    throw thrown;
  }
}
