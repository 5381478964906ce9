import { mapLimited } from '../../base/async.js';
import { PRIVATE_FOLDER } from '../../hosts/host.js';
import type { Codec } from './codec.js';
import { fromPortable, portable } from './names.js';
import { requireOwnName, withSpelling } from './spelling.js';
import { inPrivateFolder, type Store } from './store.js';

/** These name paths, which an encrypted archive must not give away. */
const namesFiles = (record: string): boolean => /^record-|\.(flags|skipped-xattrs)\.json$/.test(record);

/** The small files in an archive store's private folder, by the names that they would have on any filesystem. */
export class PrivateFolder {
  /** As last listed or written. */
  private files = new Map<string, string>();

  constructor(
    private readonly store: Store,
    private readonly codec: Codec,
  ) {}

  private pathOf = (name: string): string => inPrivateFolder(this.files.get(name) ?? name);

  /** The names as they are stored. */
  async listStored(): Promise<string[]> {
    const stored = [...(await this.store.list(PRIVATE_FOLDER)).keys()];
    this.files = new Map(stored.map((file) => [fromPortable(file), file]));
    return stored;
  }

  list = async (): Promise<string[]> => (await this.listStored()).map(fromPortable);

  async read(names: string[], asStored = false): Promise<(string | undefined)[]> {
    const texts = await this.store.read(names.map(this.pathOf));
    return asStored ? texts : mapLimited(texts, 4, async (text) => text && this.codec.decryptText(text));
  }

  /** Always flushed, since publishing an archive flushes only its own files. */
  async write(name: string, text: string): Promise<void> {
    const content = namesFiles(name) ? await this.codec.encryptText(text) : text;
    const known = this.files.get(name);
    const file = await withSpelling(known ? [known] : [...new Set([name, portable(name)])], async (spelling) => {
      await requireOwnName(this.store, inPrivateFolder(spelling), [...this.files.values()].map(inPrivateFolder));
      await this.store.write(inPrivateFolder(spelling), content);
    });
    this.files.set(name, file);
  }

  remove = (names: string[], unflushed?: boolean): Promise<void> =>
    this.store.remove(names.map(this.pathOf), unflushed);
}
