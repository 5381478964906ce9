import { append } from '../../base/collections.js';
import type { Logger } from '../../base/context.js';
import { isRecord, parseJson, readState } from '../../base/state-file.js';
import type { StreamCost } from '../../plan/space.js';
import { MANIFEST, MANIFEST_SUFFIX, type Manifest, type StoredFile } from './manifest.js';
import type { Store } from './store.js';

/** A stream kept as files, by us or by another tool. */
export interface Archive {
  name: string;
  /** Unknown for btrfs-backup-ng's. */
  uuid: string | undefined;
  ctransid: bigint;
  /** The name of the archive that it builds on, or that one's UUID if the store does not have it. */
  needs: string | undefined;
  encodings: string[];
  /** Each inner list is decoded as one. */
  parts: StoredFile[][];
  /** What the listing alone shows to be wrong. */
  defects: { file: string; problem: string }[];
  manifest: Manifest | undefined;
}

export const encryptionOf = ({ encodings }: Archive): string | undefined =>
  encodings.find((ending) => ending === 'age' || ending === 'gpg');

export interface Inventory {
  archives: Archive[];
  /** Damaged manifests, and parts that have none. */
  strays: string[];
}

const FOREIGN_FILE = /^(.+)\.btrfs((?:\.(?!meta$|info$|split_)[a-z][a-z\d]*)*)(\.split_[a-z]+)?$/;

function defectsOf(files: readonly StoredFile[], sizes: ReadonlyMap<string, number>): Archive['defects'] {
  return files.flatMap(({ file, size }) => {
    if (!sizes.has(file)) return { file, problem: 'it is missing' };
    return size === undefined || size === sizes.get(file)
      ? []
      : { file, problem: `it has ${sizes.get(file)} bytes, not ${size}` };
  });
}

function ownArchive(manifest: Manifest, sizes: ReadonlyMap<string, number>): Archive {
  const { name, uuid, ctransid, parent, encodings, parts } = manifest;
  return {
    name,
    uuid,
    ctransid: BigInt(ctransid),
    needs: parent ?? undefined,
    encodings,
    parts: parts.map((part) => [part]),
    defects: defectsOf(parts, sizes),
    manifest,
  };
}

/** btrbk appends to its .info, so the last value of a key counts. btrfs-backup-ng's .meta is JSON. */
function foreignArchive(
  files: string[],
  info: string | undefined,
  meta: string | undefined,
  sizes: ReadonlyMap<string, number>,
): Archive {
  const [, name = '', endings = ''] = FOREIGN_FILE.exec(files[0] ?? '') ?? [];
  const values = Object.fromEntries(
    [...(info ?? '').matchAll(/^(\w+)=(.*?)\s*$/gm)].map(([, key, value]) => [key, value]),
  );
  const parsed = parseJson(meta ?? '');
  const { parent_name: parent, size, checksum } = isRecord(parsed) ? parsed : ({} as Record<string, unknown>);
  const sha256 =
    isRecord(checksum) && /^[\da-f]{64}$/.test(String(checksum.value)) ? String(checksum.value) : undefined;
  const stored = files.map((file) => ({ file, size: typeof size === 'number' && size > 0 ? size : undefined, sha256 }));
  const unfinished = values.INCOMPLETE === '1' ? [{ file: files[0] ?? '', problem: 'btrbk did not finish it' }] : [];
  const parentUuid = values.RECEIVED_PARENT_UUID === '-' ? undefined : values.RECEIVED_PARENT_UUID;
  return {
    name,
    uuid: values.RECEIVED_UUID,
    ctransid: 0n,
    needs: parentUuid || (typeof parent === 'string' && parent) || undefined,
    encodings: endings.split('.').filter(Boolean),
    parts: [stored],
    defects: [...unfinished, ...defectsOf(stored, sizes)],
    manifest: undefined,
  };
}

/** `inFlight` are files of ours whose manifest is still to come, or has gone. */
export async function readInventory(
  store: Store,
  label: string,
  inFlight: ReadonlySet<string>,
  log: Logger,
): Promise<Inventory> {
  const sizes = await store.list('');
  const names = [...sizes.keys()].filter((name) => !inFlight.has(name) && !name.startsWith('.snapferry')).sort();
  const described = names.filter((name) => name.endsWith(MANIFEST_SUFFIX) || /\.btrfs.*\.(info|meta)$/.test(name));
  const texts = new Map((await store.read(described)).map((text, index) => [described[index] ?? '', text]));
  const archives: Archive[] = [];
  const strays: string[] = [];
  for (const name of described.filter((each) => each.endsWith(MANIFEST_SUFFIX))) {
    const manifest = readState(MANIFEST, texts.get(name), `${label}/${name}`, log);
    if (manifest) archives.push(ownArchive(manifest, sizes));
    else strays.push(name);
  }
  const claimed = new Set(archives.flatMap(({ parts }) => parts.flat().map(({ file }) => file)));
  const foreign = new Map<string, string[]>();
  for (const name of names.filter((each) => !claimed.has(each) && !texts.has(each))) {
    const whole = name.replace(/\.split_[a-z]+$/, '');
    if (FOREIGN_FILE.test(name)) append(foreign, whole, name);
    else if (name.includes('.btrfs')) strays.push(name);
  }
  for (const [whole, files] of foreign) {
    archives.push(foreignArchive(files, texts.get(`${whole}.info`), texts.get(`${whole}.meta`), sizes));
  }
  const byUuid = new Map(archives.map(({ uuid, name }) => [uuid, name]));
  for (const archive of archives)
    archive.needs &&= byUuid.get(archive.manifest?.parent_uuid ?? archive.needs) ?? archive.needs;
  return { archives, strays };
}

/** An archive tells only the length of its stream, and another tool's not even that. */
export function costOfArchive({ manifest, parts }: Archive): StreamCost {
  const bytes = manifest?.stream_bytes ?? parts.flat().reduce((sum, { size = 0 }) => sum + size, 0);
  return { streamBytes: bytes, dataBytes: bytes, metadataBytes: 0, exact: manifest !== undefined };
}
