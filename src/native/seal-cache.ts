import { mkdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { SILENT } from '../base/context.js';
import { writeAtomically } from '../base/files.js';
import { stateDirectory } from '../base/paths.js';
import { readState, type StateFormat, stateText } from '../base/state-file.js';
import { call } from './addon.js';

// Deduplication touches every file of every snapshot, and only their ctimes tell that from a change. So that not each
// listing reads them all, this machine remembers the answer until the subvolume is touched again.

interface Listed {
  id: bigint;
  uuid: string | null;
  ctransid: bigint;
  readOnly: boolean;
  /** A listing sets it for each that was touched, which only a look at the files can clear. */
  changedSinceSeal: boolean;
}

const FORMAT: StateFormat<{ unchanged: string[] }> = {
  version: 1,
  isValid: (data): data is Record<string, unknown> & { unchanged: string[] } => Array.isArray(data.unchanged),
};
const INODES_WORTH_SAVING = 1000;
const MOST_ENTRIES = 20_000;

const cachePath = (): string => join(stateDirectory(), 'unchanged-subvolumes.json');

let known: Set<string> | undefined;
let unsavedInodes = 0;

/** It only saves time, so one that cannot be read is an empty one. */
function load(): string[] {
  try {
    return readState(FORMAT, readFileSync(cachePath(), 'utf8'), cachePath(), SILENT)?.unchanged ?? [];
  } catch {
    return [];
  }
}

function save(entries: Iterable<string>): void {
  unsavedInodes = 0;
  try {
    mkdirSync(dirname(cachePath()), { recursive: true });
    const unchanged = [...new Set([...load(), ...entries])].slice(-MOST_ENTRIES);
    writeAtomically(cachePath(), stateText(FORMAT, { unchanged }));
  } catch {
    // The next listing looks again.
  }
}

function hasChanged(fd: number, { id, uuid, ctransid, readOnly }: Listed): boolean {
  const key = `${uuid} ${ctransid}`;
  if (readOnly) known ??= new Set(load());
  if (readOnly && known?.has(key)) return false;
  const { changed, inodes } = call<{ changed: boolean; inodes: number }>('checkSeal', { fd, id });
  if (!changed && uuid !== null) {
    known?.add(key);
    unsavedInodes += inodes;
  }
  return changed;
}

/** Completes a listing of subvolumes on `fd`'s filesystem. */
export function checkSeals(fd: number, listed: readonly Listed[]): void {
  for (const each of listed) each.changedSinceSeal &&= hasChanged(fd, each);
  if (known && unsavedInodes >= INODES_WORTH_SAVING) save(known);
}
