import { SnapferryError } from '../../../base/errors.js';
import { quote } from '../../../base/text.js';
import type { Copied } from '../../../native/recovery.js';
import type { Manifest } from '../manifest.js';

export interface Part {
  /** Of the stream, before it was encoded. */
  plain: Pick<Copied, 'bytes' | 'digest'>;
  size: number;
  sha256: string;
}

/** The parts of two tries fit together only if both agree on these. */
export interface Recipe {
  /** Everything else that decides what the parts hold. */
  recipe: string;
  recipients?: string[] | undefined;
}

/** The archive that an upload makes. */
export interface Assignment extends Recipe {
  name: string;
  /** The ways in which its files' names may begin, the plainest first. */
  spellings: string[];
  /** The tag of its series, which has at most one upload under way. */
  series: string;
  encodings: readonly string[];
  /** A damaged archive of the same snapshot. Writing the new manifest swaps the two in one step. */
  replaced: { manifestFile: string; files: string[] } | undefined;
}

/** Where the parts of an unfinished archive lie, and how they become an archive. */
export interface Placement {
  /** Returns the parts of an earlier try that can be kept, and removes all else that it left. */
  recover(): Promise<Part[]>;
  /** The file that a part is written to. */
  fileOf(index: number): string;
  /** After this, an interruption keeps these parts. */
  note(parts: readonly Part[]): Promise<void>;
  /** `describe` gets the final names of the parts. */
  publish(parts: readonly Part[], describe: (files: string[]) => Manifest): Promise<void>;
  cleanUp(keepsParts: boolean): Promise<void>;
}

/** Earlier releases did not note the recipients. */
export const followsRecipe = (earlier: Recipe, { recipe, recipients }: Recipe): boolean =>
  earlier.recipe === recipe && String(earlier.recipients ?? recipients) === String(recipients);

export function requireStored(files: readonly string[], parts: readonly Part[], sizes: Map<string, number>): void {
  const lacking = files.find((file, index) => sizes.get(file) !== parts[index]?.size);
  if (lacking) throw new SnapferryError('INCOMPLETE', `the store does not have all of ${quote(lacking)}`);
}

export const nameTaken = (file: string): SnapferryError =>
  new SnapferryError('NAME_TAKEN', `${quote(file)} already exists at the destination`);
