import { mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { type Logger, SILENT } from '../base/context.js';
import { failureOf, unlessInterrupted } from '../base/errors.js';
import { writeAtomically } from '../base/files.js';
import { shortHash, stateDirectory } from '../base/paths.js';
import { readState, type StateFormat, stateText } from '../base/state-file.js';
import { type Host, type LocatedSubvolume, type Place, PRIVATE_FOLDER } from '../hosts/host.js';
import { withDirectory } from '../hosts/local/descriptors.js';
import { LocalHost } from '../hosts/local/local-host.js';
import { tryLock } from '../native/system.js';
import type { Lineage } from '../plan/identity.js';
import type { Job } from '../plan/job.js';
import { localPathOf } from '../plan/location.js';

/** A restore keeps the copy that it received beside the new subvolume, under this prefix. */
export const RESTORE_BASE_PREFIX = 'restored-';

/** A read-only subvolume that a source was made from. A target that has it can take the first backup as an incremental. */
export interface RestoreBase {
  path: string;
  lineage: Lineage;
}

const isBasePath = (path: string): boolean =>
  basename(path).startsWith(RESTORE_BASE_PREFIX) && basename(dirname(path)) === PRIVATE_FOLDER;

/** All on a subvolume's filesystem. One has a `path` if a mount shows the folder that it is in. */
export async function locateRestoreBases(host: Host, near: string): Promise<LocatedSubvolume[]> {
  return (await host.allSubvolumes(near).catch(unlessInterrupted([])))
    .filter(({ path, lineage }) => isBasePath(lineage.name ?? path ?? ''))
    .map(({ path, lineage }) => ({ path: path && isBasePath(path) ? path : undefined, lineage }));
}

/** Those that a subvolume and its nested subvolumes may have been made from, by UUID. */
export async function findRestoreBases(host: Host, live: Place | undefined): Promise<Map<string, RestoreBase>> {
  if (!live?.subvolume?.parentUuid) return new Map();
  const bases = await listBases(host, dirname(live.path));
  if (bases.has(live.subvolume.parentUuid)) return bases;
  // It may have a mount point of its own, or have been moved.
  for (const { path, lineage } of await locateRestoreBases(host, live.path))
    if (path) bases.set(lineage.uuid ?? '', { path, lineage });
  return bases;
}

async function listBases(host: Host, directory: string): Promise<Map<string, RestoreBase>> {
  const folder = join(directory, PRIVATE_FOLDER);
  // They only save a full send, so not being allowed to look is no failure.
  const beside = await host.subvolumes(folder, 1).catch(() => []);
  return new Map(
    beside
      .filter(({ name }) => name.startsWith(RESTORE_BASE_PREFIX))
      .map((lineage) => [lineage.uuid ?? '', { path: join(folder, lineage.name), lineage }]),
  );
}

export async function dropRestoreBase(host: Host, { path }: RestoreBase): Promise<void> {
  await host.deleteSubvolume(path);
  await host.removeFiles([dirname(path)]);
}

/** Each folder that a restore has left a copy in has a note here, since no job may ever look there. */
const notesFolder = (): string => join(stateDirectory(), 'restores');
const noteFor = (directory: string): string => join(notesFolder(), `${shortHash(directory)}.json`);

type Note = { directory: string; filesystem: string };

const NOTE: StateFormat<Note> = {
  version: 1,
  isValid: (data): data is Record<string, unknown> & Note =>
    typeof data.directory === 'string' && typeof data.filesystem === 'string',
};

export function noteRestoreIn(directory: string, filesystem: string): void {
  mkdirSync(notesFolder(), { recursive: true, mode: 0o700 });
  writeAtomically(noteFor(directory), stateText(NOTE, { directory, filesystem }));
}

function readNotes(): Note[] {
  const read = (name: string): Note | undefined =>
    readState(NOTE, readFileSync(join(notesFolder(), name), 'utf8'), name, SILENT);
  try {
    return readdirSync(notesFolder()).flatMap((name) => read(name) ?? []);
  } catch {
    // They only save space.
    return [];
  }
}

/** Where restores on this machine may have left copies. */
export function foldersWithRestores(jobs: readonly Job[]): string[] {
  const beside = jobs.flatMap(({ source }) => localPathOf(source) ?? []).map((path) => dirname(path));
  return [...new Set([...beside, ...readNotes().map(({ directory }) => directory)])];
}

const basesIn = async (directory: string): Promise<string[]> =>
  (await new LocalHost().listFiles(join(directory, PRIVATE_FOLDER))).filter((name) =>
    name.startsWith(RESTORE_BASE_PREFIX),
  );

/** The copies in a folder on this machine whose restored subvolume has been deleted. */
export async function findOrphanedBases(directory: string): Promise<RestoreBase[]> {
  if ((await basesIn(directory)).length === 0) return [];
  const host = new LocalHost();
  const bases = await listBases(host, directory);
  for (const { lineage } of await host.allSubvolumes(directory))
    if (!lineage.readOnly) bases.delete(lineage.parentUuid ?? '');
  return [...bases.values()];
}

/** The caller must have the lock that restores into `directory` take. */
export async function dropOrphanedBases(directory: string, log: Logger): Promise<void> {
  for (const base of await findOrphanedBases(directory)) {
    await dropRestoreBase(new LocalHost(), base);
    log.info(`Deleted ${base.path}, the hidden copy of a restored subvolume that is gone`);
  }
}

export async function sweepRestoreBases(directories: readonly string[], log: Logger): Promise<void> {
  const notes = readNotes();
  const sweep = async (directory: string): Promise<void> => {
    const note = notes.find((each) => each.directory === directory);
    if (!note && (await basesIn(directory)).length === 0) return;
    const { exists, filesystemUuid, unmountedAt } = await new LocalHost().probe(directory);
    // Its disk may be away.
    if (note && (filesystemUuid !== note.filesystem || unmountedAt)) return;
    if (exists) await withDirectory(directory, (fd) => (tryLock(fd) ? dropOrphanedBases(directory, log) : undefined));
    if ((await basesIn(directory)).length === 0) rmSync(noteFor(directory), { force: true });
  };
  for (const directory of directories) {
    const failure = await failureOf(() => sweep(directory));
    if (failure) log.debug(`cannot look for the copies that restores left in ${directory}: ${failure.message}`);
  }
}
