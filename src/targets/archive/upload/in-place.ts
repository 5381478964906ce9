import { SILENT } from '../../../base/context.js';
import { failureOf } from '../../../base/errors.js';
import { isRecord, readState, type StateFormat, stateText } from '../../../base/state-file.js';
import { PRIVATE_FOLDER } from '../../../hosts/host.js';
import { MANIFEST, type Manifest, readManifest } from '../manifest.js';
import { baseOfStem, freeStem, manifestOfStem, nameOfStem, parsePartFile, partFile } from '../names.js';
import { requireOwnName, withSpelling } from '../spelling.js';
import { inPrivateFolder, removeIfAllowed, type Store } from '../store.js';
import { type NotedUpload, notedUploads, noteFile } from './notes.js';
import {
  type Assignment,
  followsRecipe,
  nameTaken,
  type Part,
  type Placement,
  type Recipe,
  requireStored,
} from './placement.js';

type StoredPart = Part & { file: string };

const BEGUN: StateFormat<Recipe> = {
  version: 1,
  isValid: (data): data is Record<string, unknown> & Recipe => typeof data.recipe === 'string',
};
const STORED: StateFormat<StoredPart> = {
  version: 1,
  isValid: (data): data is Record<string, unknown> & StoredPart =>
    isRecord(data.plain) && [data.file, data.sha256].every((text) => typeof text === 'string'),
};

const stemOf = (file: string): string | undefined => parsePartFile(file)?.stem;

/** For an object store, where a move is a copy. Each part is written once, under its final name. */
export class InPlace implements Placement {
  private stem = '';
  /** Those of the parts so far, and that of the next if its plain name is taken. */
  private files: string[] = [];
  private noted = 0;
  /** Once the manifest may have arrived, no part may go. */
  private isPublishing = false;

  constructor(
    private readonly store: Store,
    private readonly assignment: Assignment,
  ) {}

  private noteAt = (step: number | 'done', stem = this.stem): string =>
    inPrivateFolder(noteFile(stem, this.assignment.series, step));

  /** Nobody knows yet whether a first part is the only one, so it has no number. */
  private plainFile(index: number, retry?: number): string {
    const { encodings } = this.assignment;
    return partFile({ stem: this.stem, encodings, number: index > 0 ? index + 1 : undefined, retry });
  }

  fileOf = (index: number): string => this.files[index] ?? this.plainFile(index);

  /** The parts of an earlier try at this very archive, if all that it noted are still there. */
  private async resumable({ stem, notes }: NotedUpload, sizes: Map<string, number>): Promise<StoredPart[] | undefined> {
    if (nameOfStem(stem) !== this.assignment.name) return undefined;
    const files = notes.map((_note, step) => this.noteAt(step, stem));
    const [first, ...rest] = await this.store.read(files);
    const begun = readState(BEGUN, first, files[0] ?? '', SILENT);
    const parts = rest.flatMap((text, index) => readState(STORED, text, files[index + 1] ?? '', SILENT) ?? []);
    const isWhole = parts.length === rest.length && parts.every(({ file, size }) => sizes.get(file) === size);
    return begun && followsRecipe(begun, this.assignment) && isWhole ? parts : undefined;
  }

  /** Ends an upload whose manifest has arrived. What that does not name is of an earlier try, or was replaced. */
  private async conclude({ stem, notes }: Pick<NotedUpload, 'stem' | 'notes'>, unclaimed: string[]): Promise<void> {
    const isClear =
      (await removeIfAllowed(this.store, unclaimed)) && (await removeIfAllowed(this.store, notes.map(inPrivateFolder)));
    if (!isClear) await this.store.write(this.noteAt('done', stem), '{"version":1}\n');
  }

  /** Returns whether it is gone. The notes go last, since they hide the parts. */
  private async discard(
    { stem, notes }: NotedUpload,
    sizes: Map<string, number>,
    keepsParts = false,
  ): Promise<boolean> {
    const files = keepsParts ? [] : [...sizes.keys()].filter((file) => stemOf(file) === stem);
    if (!(await removeIfAllowed(this.store, files))) return false;
    for (const file of files) sizes.delete(file);
    return removeIfAllowed(this.store, notes.map(inPrivateFolder));
  }

  /** What an interruption left of the next part is deleted, or else passed over. */
  private async resume(stem: string, parts: StoredPart[], sizes: Map<string, number>): Promise<void> {
    this.stem = stem;
    this.files = parts.map(({ file }) => file);
    this.noted = parts.length;
    const cut = [...sizes.keys()].filter((file) => stemOf(file) === stem && !this.files.includes(file));
    if (await removeIfAllowed(this.store, cut)) return;
    for (let retry = 2; sizes.has(this.fileOf(parts.length)); retry++)
      this.files[parts.length] = this.plainFile(parts.length, retry);
  }

  private async begin(taken: ReadonlySet<string | undefined>): Promise<void> {
    const { spellings, recipe, recipients } = this.assignment;
    await withSpelling(spellings, (base) => {
      this.stem = freeStem(base, (stem) => taken.has(stem));
      return this.store.write(this.noteAt(0), stateText(BEGUN, { recipe, recipients }));
    });
  }

  async recover(): Promise<Part[]> {
    const { store, assignment } = this;
    const [sizes, own] = await Promise.all([store.list(''), store.list(PRIVATE_FOLDER)]);
    const uploads = notedUploads(own.keys());
    let kept: StoredPart[] | undefined;
    for (const upload of uploads.filter(({ series, isDone }) => series === assignment.series && !isDone)) {
      const { stem } = upload;
      const hasManifest = sizes.has(manifestOfStem(stem));
      const claimed = (hasManifest ? await readManifest(store, manifestOfStem(stem)) : undefined)?.parts.map(
        ({ file }) => file,
      );
      if (claimed?.some((file) => stemOf(file) === stem)) {
        const ofName = [...sizes.keys()].filter((file) => baseOfStem(stemOf(file) ?? '') === baseOfStem(stem));
        await this.conclude(
          upload,
          ofName.filter((file) => !claimed.includes(file)),
        );
        continue;
      }
      const parts = kept ? undefined : await this.resumable(upload, sizes);
      if (parts) await this.resume(stem, parts, sizes);
      // Parts beside a damaged manifest may be a whole archive.
      else await this.discard(upload, sizes, hasManifest && !claimed);
      kept ??= parts;
    }
    if (kept) return kept;
    const remaining = uploads.length > 0 ? notedUploads((await store.list(PRIVATE_FOLDER)).keys()) : [];
    await this.begin(new Set([...[...sizes.keys()].map(stemOf), ...remaining.map(({ stem }) => stem)]));
    return [];
  }

  async note(parts: readonly Part[]): Promise<void> {
    const part = { ...(parts.at(-1) as Part), file: this.fileOf(parts.length - 1) };
    await this.store.write(this.noteAt(parts.length), stateText(STORED, part));
    this.noted = parts.length;
  }

  async publish(parts: readonly Part[], describe: (files: string[]) => Manifest): Promise<void> {
    const { store, stem } = this;
    const { replaced, series } = this.assignment;
    const files = parts.map((_part, index) => this.fileOf(index));
    const manifest = manifestOfStem(stem);
    const sizes = await store.list('');
    requireStored(files, parts, sizes);
    if (!replaced && sizes.has(manifest) && (await readManifest(store, manifest))) throw nameTaken(manifest);
    await requireOwnName(store, manifest, sizes.keys());
    this.isPublishing = true;
    await store.write(manifest, stateText(MANIFEST, describe(files)));
    const notes = Array.from({ length: this.noted + 1 }, (_each, step) => noteFile(stem, series, step));
    // The archive is whole. If this fails, the next upload does it.
    await failureOf(() => this.conclude({ stem, notes }, replaced?.files ?? []));
  }

  async cleanUp(keepsParts: boolean): Promise<void> {
    if (keepsParts || this.isPublishing) return;
    const upload = notedUploads((await this.store.list(PRIVATE_FOLDER)).keys()).find(({ stem }) => stem === this.stem);
    if (!upload) return;
    // If it cannot be deleted, an empty note keeps the next try off these parts.
    if (!(await this.discard(upload, await this.store.list(''))))
      await this.store.write(this.noteAt(upload.notes.length), '{"version":1}\n');
  }
}
