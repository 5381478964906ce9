import { isRecord, parseJson, stateText } from '../../../base/state-file.js';
import { PRIVATE_FOLDER } from '../../../hosts/host.js';
import { MANIFEST, type Manifest, readManifest } from '../manifest.js';
import { freeStem, MANIFEST_SUFFIX, parsePartFile, partFile } from '../names.js';
import { isPlainName, withSpelling } from '../spelling.js';
import { inPrivateFolder, removeIfAllowed, type Store } from '../store.js';
import {
  type Assignment,
  followsRecipe,
  nameTaken,
  type Part,
  type Placement,
  type Recipe,
  requireStored,
} from './placement.js';

/** What an unfinished upload has stored so far. */
interface Journal extends Recipe {
  version: 1;
  parts: readonly Part[];
  /** The visible names that the parts are being given or that they replace, and the manifest that tells which stay. */
  publishing?: { files: string[]; manifest: string } | undefined;
}

export const JOURNAL_SUFFIX = '.upload.json';

export function parseJournal(text: string | undefined): Journal | undefined {
  const data = parseJson(text ?? '');
  return isRecord(data) && data.version === 1 && Array.isArray(data.parts) ? (data as unknown as Journal) : undefined;
}

/** For a filesystem. The parts wait in the private folder until all are there, and are then renamed. */
export class Staged implements Placement {
  private readonly journalFile: string;
  private base = '';

  constructor(
    private readonly store: Store,
    private readonly assignment: Assignment,
  ) {
    this.journalFile = inPrivateFolder(assignment.series + JOURNAL_SUFFIX);
  }

  fileOf = (index: number): string => inPrivateFolder(`${this.assignment.series}.part-${index}`);

  private async stagedSizes(): Promise<Map<string, number>> {
    const sizes = await this.store.list(PRIVATE_FOLDER, `${this.assignment.series}.`);
    return new Map([...sizes].map(([name, size]) => [inPrivateFolder(name), size]));
  }

  /** Returns whether they are gone. */
  private async removeUnclaimed({ files, manifest }: NonNullable<Journal['publishing']>): Promise<boolean> {
    const isThere = (await this.store.list('', manifest)).has(manifest);
    const claimed = isThere ? (await readManifest(this.store, manifest))?.parts.map(({ file }) => file) : [];
    const unclaimed = claimed ? files.filter((file) => !claimed.includes(file)) : [];
    return removeIfAllowed(this.store, unclaimed);
  }

  /** The same as `recover`, for a caller that goes another way if there is nothing to keep. */
  async earlierParts(): Promise<Part[]> {
    const staged = await this.stagedSizes();
    const earlier = staged.has(this.journalFile)
      ? parseJournal((await this.store.read([this.journalFile]))[0])
      : undefined;
    if (earlier?.publishing && !(await this.removeUnclaimed(earlier.publishing))) return [];
    const usable = earlier && !earlier.publishing && followsRecipe(earlier, this.assignment);
    if (usable && earlier.parts.every(({ size }, index) => staged.get(this.fileOf(index)) === size))
      return [...earlier.parts];
    await removeIfAllowed(this.store, [...staged.keys()]);
    return [];
  }

  /** A name that the store refuses must show before the stream is written. */
  private async tryName(base: string): Promise<void> {
    if (isPlainName(base)) return;
    const probe = inPrivateFolder(partFile({ stem: base, encodings: this.assignment.encodings, number: 1 }));
    await this.store.write(probe, '');
    await this.store.remove([probe], true);
  }

  async recover(): Promise<Part[]> {
    this.base = await withSpelling(this.assignment.spellings, (base) => this.tryName(base));
    return this.earlierParts();
  }

  note(parts: readonly Part[], publishing?: Journal['publishing']): Promise<void> {
    const { recipe, recipients } = this.assignment;
    const journal: Journal = { version: 1, recipe, recipients, parts, publishing };
    return this.store.write(this.journalFile, JSON.stringify(journal));
  }

  async publish(parts: readonly Part[], describe: (files: string[]) => Manifest): Promise<void> {
    const { store, base } = this;
    const { encodings, replaced } = this.assignment;
    const staged = parts.map((_part, index) => this.fileOf(index));
    requireStored(staged, parts, await this.stagedSizes());
    const old = replaced?.files ?? [];
    const stem = freeStem(base, (each) => old.some((file) => parsePartFile(file)?.stem === each));
    const files = parts.map((_part, index) =>
      partFile({ stem, encodings, number: parts.length > 1 ? index + 1 : undefined }),
    );
    const manifest = base + MANIFEST_SUFFIX;
    const present = await store.list('', base);
    const taken = files.find((file) => present.has(file));
    if (taken) throw nameTaken(taken);
    // Reading also finds one that differs only in case, where the filesystem takes that for the same.
    if (!replaced && (await store.read([manifest]))[0] !== undefined) throw nameTaken(manifest);
    await this.note(parts, { files: [...files, ...old], manifest });
    await store.move(files.map((file, index) => [this.fileOf(index), file]));
    await store.write(manifest, stateText(MANIFEST, describe(files)));
    await removeIfAllowed(store, old);
    await removeIfAllowed(store, [this.journalFile]);
  }

  async cleanUp(keepsParts: boolean): Promise<void> {
    const journal = parseJournal((await this.store.read([this.journalFile]))[0]);
    if (journal?.publishing) return;
    const kept =
      journal && keepsParts ? [this.journalFile, ...journal.parts.map((_part, index) => this.fileOf(index))] : [];
    await this.store.remove([...(await this.stagedSizes()).keys()].filter((name) => !kept.includes(name)));
  }
}
