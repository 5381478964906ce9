import { asFileName } from '../../base/paths.js';

// An archive's files begin with a stem: its name as a file name, and `.anew` if earlier files have that stem.

export const MANIFEST_SUFFIX = '.manifest.json';

const REFUSED_BY_FAT = /["*:<>?\\|\p{Cc}]/gu;
const LAST_SHORT_NUMBER = 9999;
const PART_FILE = /^(.+)\.btrfs((?:\.(?:zst|gz|xz))?(?:\.(?:age|gpg))?)(?:\.(?:9999\.)?(\d{4,})(?:-(\d+))?)?$/;

const escaped = (character: string): string =>
  `%${character.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;

/** A file name as FAT, exFAT and Windows shares take it. Its own percent signs are escaped already. */
export const portable = (file: string): string => file.replace(REFUSED_BY_FAT, escaped);

/** Undoes `portable`. */
export const fromPortable = (file: string): string =>
  file.replace(/%([\dA-F]{2})/g, (text, code) => {
    const character = String.fromCharCode(Number.parseInt(code, 16));
    return portable(character) === character ? text : character;
  });

export const baseOfStem = (stem: string): string => stem.replace(/\.anew\d*$/, '');
export const nameOfStem = (stem: string): string =>
  fromPortable(baseOfStem(stem)).replace(/%2[5F]/g, (text) => (text === '%25' ? '%' : '/'));
export const manifestOfStem = (stem: string): string => baseOfStem(stem) + MANIFEST_SUFFIX;

/** The ways to write an archive's name in a store, the plainest first. */
export const spellingsOf = (name: string): string[] => [...new Set([asFileName(name), portable(asFileName(name))])];

export function freeStem(base: string, isTaken: (stem: string) => boolean): string {
  for (let count = 0; ; count++) {
    const stem = count === 0 ? base : `${base}.anew${count > 1 ? count : ''}`;
    if (!isTaken(stem)) return stem;
  }
}

export interface PartName {
  stem: string;
  encodings: readonly string[];
  /** From 1. A first part may have none. */
  number: number | undefined;
  /** From 2, for a part whose earlier try cannot be deleted. */
  retry?: number | undefined;
}

/** The names of an archive's parts sort in their order. */
export function partFile({ stem, encodings, number, retry }: PartName): string {
  const start = [stem, 'btrfs', ...encodings].join('.');
  if (number === undefined && retry === undefined) return start;
  const place = number ?? 1;
  const digits =
    place > LAST_SHORT_NUMBER
      ? `${LAST_SHORT_NUMBER}.${String(place).padStart(8, '0')}`
      : String(place).padStart(4, '0');
  return `${start}.${digits}${retry ? `-${retry}` : ''}`;
}

export function parsePartFile(file: string): PartName | undefined {
  const [, stem, endings = '', number, retry] = PART_FILE.exec(file) ?? [];
  if (stem === undefined) return undefined;
  const encodings = endings.split('.').filter(Boolean);
  return { stem, encodings, number: number ? Number(number) : undefined, retry: retry ? Number(retry) : undefined };
}
