import { append } from '../../../base/collections.js';
import { type Context, SILENT } from '../../../base/context.js';
import { readState } from '../../../base/state-file.js';
import { parseRecordFile } from '../../../plan/stamp.js';
import type { Codec } from '../codec.js';
import { MANIFEST, type Manifest } from '../manifest.js';
import { baseOfStem, MANIFEST_SUFFIX, manifestOfStem, parsePartFile } from '../names.js';
import { beingRemoved } from '../removal.js';
import { inPrivateFolder, type Store } from '../store.js';
import { notedUploads } from '../upload/notes.js';
import { JOURNAL_SUFFIX, parseJournal } from '../upload/staged.js';
import { type Archive, defectsOf, filesOf } from './archive.js';
import { FOREIGN_FILE, foreignArchive } from './foreign.js';
import { findOrphans } from './orphans.js';
import { SNAPPER_META_SUFFIX } from './snapper-names.js';

/** What a store's listing and its small files show. */
export interface Survey {
  archives: Archive[];
  /** Files that look like those of an archive, and belong to none. */
  strays: string[];
  /** The archives that have no manifest or side file to go by. */
  undescribed: Set<Archive>;
  /** Of the manifests and side files, by name. */
  texts: ReadonlyMap<string, string | undefined>;
}

/** Gives the names in the private folder, as they are stored. */
export type ListOwn = () => Promise<readonly string[]>;

export interface Place {
  store: Store;
  label: string;
  codec: Codec;
  context: Context;
}

const isSidecar = (name: string): boolean => /\.btrfs.*\.(info|meta)$/.test(name) || name.endsWith(SNAPPER_META_SUFFIX);

function ownArchive(manifest: Manifest, manifestFile: string, sizes: ReadonlyMap<string, number>): Archive {
  const { name, uuid, ctransid, parent, parent_uuid, encodings, parts } = manifest;
  return {
    name,
    uuid,
    ctransid: BigInt(ctransid),
    needs: parent ?? undefined,
    parentUuid: parent_uuid ?? undefined,
    encodings,
    parts: parts.map((part) => [part]),
    defects: defectsOf(parts, sizes),
    manifest,
    manifestFile,
  };
}

/** Tells the files of ours whose manifest is still to come, or has been taken away. `own` are those of the private folder. */
async function findInFlight({ store, context }: Place, own: readonly string[]): Promise<(file: string) => boolean> {
  const journals = await store.read(own.filter((name) => name.endsWith(JOURNAL_SUFFIX)).map(inPrivateFolder));
  const files = new Set([
    ...journals.flatMap((text) => parseJournal(text)?.publishing?.files ?? []),
    ...(await beingRemoved(store, own, context.log)).flatMap((removal) => removal.files),
  ]);
  const stems = new Set(notedUploads(own).flatMap(({ stem, isDone }) => (isDone ? [] : stem)));
  for (const stem of stems) files.add(manifestOfStem(stem));
  return (file) => files.has(file) || stems.has(parsePartFile(file)?.stem ?? '');
}

export async function survey(place: Place, listOwn: ListOwn): Promise<Survey> {
  const { store, label, context } = place;
  const own = await listOwn();
  const isInFlight = await findInFlight(place, own);
  const sizes = await store.list('');
  const names = [...sizes.keys()].filter((name) => !name.startsWith('.snapferry')).sort();
  const small = names.filter((name) => name.endsWith(MANIFEST_SUFFIX) || isSidecar(name));
  const texts = new Map((await store.read(small)).map((text, index) => [small[index] ?? '', text]));
  const described = small.flatMap((file) => {
    const manifest =
      file.endsWith(MANIFEST_SUFFIX) && readState(MANIFEST, texts.get(file), `${label}/${file}`, context.log);
    return manifest ? ownArchive(manifest, file, sizes) : [];
  });

  const unexplained = (archives: readonly Archive[], among: readonly string[]): string[] => {
    const claimed = new Set(archives.flatMap((each) => [each.manifestFile, ...filesOf(each)]));
    return among.filter((name) => !claimed.has(name));
  };
  const hasSidecar = (file: string): boolean => texts.has(`${file}.info`) || texts.has(`${file}.meta`);
  const unclaimed = unexplained(described, names).filter((name) => !isInFlight(name) && !isSidecar(name));
  const records = own.flatMap((file) => parseRecordFile(file) ?? []);
  const orphans = findOrphans(
    unclaimed.filter((file) => !hasSidecar(file)),
    { sizes, records, described },
  );

  // A key that may not delete leaves the earlier tries at an archive behind.
  const noted = new Set(notedUploads(own).map(({ stem }) => baseOfStem(stem)));
  const ours = new Set([...described, ...orphans].map(({ manifestFile }) => manifestFile));
  const [strays, groups] = [[] as string[], new Map<string, string[]>()];
  for (const name of unexplained(orphans, unclaimed)) {
    const stem = hasSidecar(name) ? undefined : parsePartFile(name)?.stem;
    const isOfOurs = stem !== undefined && ours.has(manifestOfStem(stem));
    if (isOfOurs && noted.has(baseOfStem(stem))) continue;
    if (!isOfOurs && FOREIGN_FILE.test(name)) append(groups, name.replace(/\.split_[a-z]+$/, ''), name);
    else if (name.includes('.btrfs') || texts.get(name) !== undefined) strays.push(name);
  }
  const undescribed = new Set(orphans);
  const foreign = [...groups].map(([whole, files]) => {
    const archive = foreignArchive(files, texts.get(`${whole}.info`), texts.get(`${whole}.meta`), sizes);
    if (!hasSidecar(whole)) undescribed.add(archive);
    return archive;
  });
  return { archives: [...described, ...orphans, ...foreign], strays, undescribed, texts };
}

function namesInDoubt({ archives, undescribed }: Survey): Set<string> {
  return new Set(archives.flatMap((each) => (undescribed.has(each) || each.defects.length > 0 ? each.name : [])));
}

/**
 * For a reader without the lock. A survey takes several steps, so an archive that arrives or goes between them looks damaged.
 * That happens only once to each, so a fault counts if two surveys show it. What only the second doubts is as the first saw it.
 */
export async function surveyBesideWriters(place: Place, listOwn: ListOwn): Promise<Survey> {
  const first = await survey(place, listOwn);
  const [doubted, strays] = [namesInDoubt(first), new Set(first.strays)];
  if (doubted.size === 0 && strays.size === 0) return first;
  // The first has given the warnings.
  const second = await survey({ ...place, context: { ...place.context, log: SILENT } }, listOwn);
  const changing = new Set([...namesInDoubt(second)].filter((name) => !doubted.has(name)));
  const isChanging = ({ name }: Archive): boolean => changing.has(name);
  return {
    ...second,
    archives: [...second.archives.filter((each) => !isChanging(each)), ...first.archives.filter(isChanging)],
    strays: second.strays.filter((name) => strays.has(name)),
  };
}
