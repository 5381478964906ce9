import { createHash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { writeAtomically } from '../../../base/files.js';
import { stateDirectory } from '../../../base/paths.js';

const OFFERED = '~';
const YOUNG_MS = 3_600_000;

/** Without a state directory there are no copies, which matters only where the store refuses to be read. */
function ifPossible<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

/** This machine's copies of a store's small files. They stand in where the key may not read, or a file has gone cold. */
export class LocalCopies {
  private readonly directory: string;

  constructor(remote: string) {
    this.directory = join(
      stateDirectory(),
      'copies-v1',
      createHash('sha256').update(remote).digest('hex').slice(0, 16),
    );
  }

  private read = (name: string): string | undefined =>
    ifPossible(() => readFileSync(join(this.directory, name), 'utf8'));

  /** Only if it is what the store's listing describes. */
  matching(name: string, size: number, md5: string | undefined): string | undefined {
    const fits = (text: string): boolean =>
      Buffer.byteLength(text) === size && (!md5 || createHash('md5').update(text).digest('hex') === md5);
    return [name + OFFERED, name].flatMap((file) => this.read(file) ?? []).find(fits);
  }

  private write(file: string, text: string, unflushed: boolean): void {
    const path = join(this.directory, file);
    ifPossible(() => {
      mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
      writeAtomically(path, text, { mode: 0o600, unflushed });
    });
  }

  /** For what the store has just given, and can give again. */
  keep(name: string, text: string): void {
    if (this.read(name) !== text) this.write(name, text, true);
  }

  /** Until `upload` is known to have succeeded, the store may hold the new text or the old. */
  async keepThrough(name: string, text: string, upload: () => Promise<void>): Promise<void> {
    this.write(name + OFFERED, text, false);
    await upload();
    ifPossible(() => renameSync(join(this.directory, name + OFFERED), join(this.directory, name)));
  }

  /** Drops those of a folder that the store no longer has. A young one may be of a file that came after the listing. */
  keepOnly(folder: string, listed: ReadonlyMap<string, unknown>): void {
    ifPossible(() => {
      for (const name of readdirSync(join(this.directory, folder))) {
        if (listed.has(name.endsWith(OFFERED) ? name.slice(0, -OFFERED.length) : name)) continue;
        const path = join(this.directory, folder, name);
        const status = statSync(path);
        if (status.isFile() && status.mtimeMs < Date.now() - YOUNG_MS) rmSync(path);
      }
    });
  }
}
