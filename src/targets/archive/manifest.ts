import { asFileName } from '../../base/paths.js';
import { isRecord, type StateFormat } from '../../base/state-file.js';

export const MANIFEST_SUFFIX = '.manifest.json';

export interface StoredFile {
  file: string;
  /** Both describe the file as it is stored. Other tools' archives may lack them. */
  size: number | undefined;
  sha256: string | undefined;
}

/** `<name>.manifest.json`. It is written last, so an archive exists exactly when this does. */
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
    Array.isArray(data.parts) &&
    data.parts.length > 0 &&
    data.parts.every(
      (part) =>
        isRecord(part) && isPlainName(part.file) && typeof part.size === 'number' && typeof part.sha256 === 'string',
    ),
};

export const manifestName = (name: string): string => asFileName(name) + MANIFEST_SUFFIX;

export function partName(name: string, encodings: readonly string[], index: number, count: number): string {
  const number = count === 1 ? [] : [String(index + 1).padStart(Math.max(4, String(count).length), '0')];
  return [asFileName(name), 'btrfs', ...encodings, ...number].join('.');
}
