import type { Logger } from '../../base/context.js';
import { failureOf, isOutOfSpace, SnapferryError } from '../../base/errors.js';
import { readState, stateText } from '../../base/state-file.js';
import { PRIVATE_FOLDER } from '../../hosts/host.js';
import { type Archive, filesOf } from './inventory/archive.js';
import { MANIFEST } from './manifest.js';
import { manifestOfStem, parsePartFile } from './names.js';
import { inPrivateFolder, removeIfAllowed, type Store } from './store.js';
import { notedUploads } from './upload/notes.js';

// The manifest goes first, which hides the archive in one step. A copy of it tells the next run what is left to delete.

const REMOVING_SUFFIX = '.removing';

interface Removal {
  record: string;
  manifestFile: string;
  files: string[];
}

/** `own` are the names in the private folder. */
export async function beingRemoved(store: Store, own: readonly string[], log: Logger): Promise<Removal[]> {
  const names = own.filter((name) => name.endsWith(REMOVING_SUFFIX));
  const texts = await store.read(names.map(inPrivateFolder));
  return names.map((name, index) => ({
    record: inPrivateFolder(name),
    manifestFile: name.slice(0, -REMOVING_SUFFIX.length),
    files: readState(MANIFEST, texts[index], name, log)?.parts.map(({ file }) => file) ?? [],
  }));
}

export async function finishRemovals(store: Store, own: readonly string[], log: Logger): Promise<void> {
  const removals = await beingRemoved(store, own, log);
  const present = removals.length > 0 ? await store.list('') : new Map();
  for (const { record, manifestFile, files } of removals) {
    // If the manifest is still there, so is the archive.
    const isClear = present.has(manifestFile) || (await removeIfAllowed(store, files));
    if (!isClear || !(await removeIfAllowed(store, [record]))) return;
  }
}

/** Deletes the archives of one store. */
export class Remover {
  private refusal: SnapferryError | undefined;

  constructor(private readonly store: Store) {}

  /** A move needs no free space, and a write needs no right to read. */
  private async hide({ manifest, manifestFile = '' }: Archive, record: string, own: readonly string[]): Promise<void> {
    const { store } = this;
    if (store.writesInPlace && manifest) {
      const isNoted = own.some((name) => inPrivateFolder(name) === record);
      const failure = isNoted ? undefined : await failureOf(() => store.write(record, stateText(MANIFEST, manifest)));
      if (!failure) return store.remove([manifestFile]);
      if (!isOutOfSpace(failure)) throw failure;
    }
    await store.move([[manifestFile, record]]);
  }

  private async removeFiles(archive: Archive): Promise<void> {
    const { store } = this;
    const { manifest, manifestFile = '' } = archive;
    const files = filesOf(archive);
    const own = store.writesInPlace ? [...(await store.list(PRIVATE_FOLDER)).keys()] : [];
    const isOfIt = (stem: string | undefined): boolean => stem !== undefined && manifestOfStem(stem) === manifestFile;
    const notes = notedUploads(own).flatMap((upload) => (isOfIt(upload.stem) ? upload.notes : []));
    // A key that may not delete has left its notes, and perhaps the parts of other tries.
    const present = notes.length > 0 ? [...(await store.list('')).keys()] : [];
    await store.remove(present.filter((file) => isOfIt(parsePartFile(file)?.stem) && !files.includes(file)));
    const record = inPrivateFolder(manifestFile + REMOVING_SUFFIX);
    if (manifest) await this.hide(archive, record, own);
    await store.remove(manifest ? files : [...files, manifestFile]);
    await store.remove([...notes.map(inPrivateFolder), record]);
  }

  async remove(archive: Archive): Promise<void> {
    const failure = this.refusal ?? (await failureOf(() => this.removeFiles(archive)));
    if (!failure) return;
    if (failure.code !== 'FORBIDDEN' || !this.store.writesInPlace) throw failure;
    this.refusal = failure;
    throw new SnapferryError('FORBIDDEN', `the key may not delete ${archive.name}: ${failure.message.split('\n')[0]}`, {
      hint: 'Let this target keep all backups, and run `snapferry prune` on it elsewhere, with a key that may delete.',
    });
  }
}
