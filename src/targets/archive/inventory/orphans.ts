import { append } from '../../../base/collections.js';
import { shortHash } from '../../../base/paths.js';
import type { RecordFile } from '../../../plan/stamp.js';
import { manifestOfStem, nameOfStem, type PartName, parsePartFile, partFile } from '../names.js';
import { type Archive, defectsOf } from './archive.js';

// Files that are named as our parts are, and that no manifest names.

/** What else in the store speaks of an archive by its name. */
export interface Witnesses {
  sizes: ReadonlyMap<string, number>;
  records: readonly RecordFile[];
  /** The sound archives. */
  described: readonly Archive[];
}

type Found = PartName & { file: string };

/** In their order. Of several tries at one part the last counts, and a number that is left out shows as a missing file. */
function inOrder(found: readonly Found[]): string[] {
  const sorted = [...found].sort(
    (one, other) => (one.number ?? 1) - (other.number ?? 1) || (one.retry ?? 0) - (other.retry ?? 0),
  );
  const files: string[] = [];
  for (const [index, part] of sorted.entries()) {
    const [number, before] = [part.number ?? 1, index > 0 ? (sorted[index - 1]?.number ?? 1) : 0];
    if (number === before) files.pop();
    if (number > before + 1) files.push(partFile({ ...part, number: before + 1, retry: undefined }));
    files.push(part.file);
  }
  return files;
}

/**
 * The archives of our own among `files` that have lost their manifests. A single file may as well be another tool's, which is
 * never deleted. So it is ours only if a record, a damaged manifest or a later manifest says so.
 */
export function findOrphans(files: readonly string[], { sizes, records, described }: Witnesses): Archive[] {
  const groups = new Map<string, Found[]>();
  for (const file of files) {
    const part = parsePartFile(file);
    if (part) append(groups, JSON.stringify([part.stem, part.encodings]), { ...part, file });
  }
  if (groups.size === 0) return [];
  const taken = new Set(described.map(({ name }) => name));
  const byNameTag = new Map(
    [...records].sort((one, other) => one.sequence - other.sequence).map((each) => [each.nameTag, each]),
  );
  const parents = new Map(described.map(({ manifest }) => [manifest?.parent, manifest?.parent_uuid]));
  const orphans = new Map<string, Archive>();
  // Of several stems for one name, the longest is that of the last try.
  const firsts = [...groups.values()].sort(([one], [other]) => (one?.stem.length ?? 0) - (other?.stem.length ?? 0));
  for (const found of firsts) {
    const { stem, encodings } = found[0] as Found;
    const [name, manifestFile] = [nameOfStem(stem), manifestOfStem(stem)];
    const uuid = byNameTag.get(shortHash(name))?.identity ?? parents.get(name) ?? undefined;
    const isOurs = uuid !== undefined || sizes.has(manifestFile) || found.some(({ number }) => number !== undefined);
    if (!isOurs || taken.has(name)) continue;
    const parts = inOrder(found).map((file) => ({ file, size: sizes.get(file), sha256: undefined }));
    orphans.set(name, {
      name,
      uuid,
      ctransid: 0n,
      needs: undefined,
      encodings: [...encodings],
      parts: parts.map((part) => [part]),
      defects: defectsOf(parts, sizes),
      manifest: undefined,
      manifestFile,
      loss: { file: manifestFile, problem: sizes.has(manifestFile) ? 'it cannot be understood' : 'it is missing' },
    });
  }
  return [...orphans.values()];
}
