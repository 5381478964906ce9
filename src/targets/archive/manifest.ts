import { SILENT } from '../../base/context.js';
import { isRecord, readState, type StateFormat } from '../../base/state-file.js';
import type { Store } from './store.js';

export interface StoredFile {
  file: string;
  /** Both describe the file as it is stored. Other tools' archives may lack them. */
  size: number | undefined;
  sha256: string | undefined;
}

/** `<name>.manifest.json`. It is written last, so an archive is whole once this is there. */
export interface Manifest {
  name: string;
  time: string;
  uuid: string;
  ctransid: string;
  parent: string | null;
  parent_uuid: string | null;
  stream_version: number;
  stream_bytes: number;
  /** What was done to each part, in order, as file endings. */
  encodings: string[];
  /** A hash for each key that opens it. Unset where that is not known. */
  recipients?: string[] | undefined;
  size: number;
  /** Each is compressed and encrypted by itself. Decoded and joined, they are a send stream. */
  parts: StoredFile[];
  /** snapper's info.xml or Timeshift's info.json. */
  side_text?: string | undefined;
}

const isPlainName = (name: unknown): boolean => typeof name === 'string' && /^(?!\.\.?$)[^/\n]+$/.test(name);

export const MANIFEST: StateFormat<Manifest> = {
  version: 1,
  isValid: (data): data is Record<string, unknown> & Manifest =>
    typeof data.name === 'string' &&
    /^[\da-f-]{36}$/.test(String(data.uuid)) &&
    /^\d+$/.test(String(data.ctransid)) &&
    Array.isArray(data.encodings) &&
    Array.isArray(data.recipients ?? []) &&
    Array.isArray(data.parts) &&
    data.parts.length > 0 &&
    data.parts.every(
      (part) =>
        isRecord(part) && isPlainName(part.file) && typeof part.size === 'number' && typeof part.sha256 === 'string',
    ),
};

/** Undefined for one that is absent or damaged. */
export async function readManifest(store: Store, file: string): Promise<Manifest | undefined> {
  return readState(MANIFEST, (await store.read([file]))[0], file, SILENT);
}
