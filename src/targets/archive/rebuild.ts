import { SnapferryError } from '../../base/errors.js';
import { stateText } from '../../base/state-file.js';
import { damagedError, download, openArchive } from './download.js';
import type { Archive } from './inventory/archive.js';
import { measureStream, readStreamHead } from './inventory/stream-head.js';
import type { Place } from './inventory/survey.js';
import { MANIFEST, type Manifest, type StoredFile } from './manifest.js';

/** Reads all of an archive that has lost its manifest, and writes that anew if the stream is whole. */
export async function rebuildManifest(
  { store, codec, context: { signal } }: Place,
  archive: Archive,
  { time, dryRun }: { time: number; dryRun: boolean },
): Promise<void> {
  const { name, encodings, defects, needs, manifestFile } = archive;
  if (manifestFile === undefined) throw new SnapferryError('UNSUPPORTED', "it is another tool's archive");
  if (defects.length > 0) throw damagedError(defects);
  const head = await readStreamHead(await openArchive(store, archive, codec, signal), signal);
  const streamBytes = await measureStream(await openArchive(store, archive, codec, signal), signal);
  if (dryRun) return;
  const parts: StoredFile[] = [];
  for (const { file } of archive.parts.flat()) {
    const { bytes, digest } = await download(store, { file, size: undefined, sha256: '' }, {}, signal);
    parts.push({ file, size: bytes, sha256: digest });
  }
  const manifest: Manifest = {
    name,
    time: new Date(time).toISOString(),
    uuid: head.uuid,
    ctransid: String(head.ctransid),
    parent: needs ?? null,
    parent_uuid: head.parentUuid ?? null,
    stream_version: head.version,
    stream_bytes: streamBytes,
    encodings,
    size: parts.reduce((sum, { size = 0 }) => sum + size, 0),
    parts,
  };
  await store.write(manifestFile, stateText(MANIFEST, manifest));
}
