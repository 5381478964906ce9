import {
  createReadStream,
  lstatSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  type Stats,
  writeFileSync,
} from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { SnapferryError, unlessMissing } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { quote } from '../../base/text.js';
import { MIB } from '../../base/units.js';

/** The files of one filesystem, by absolute path. Symlinks are followed inside it. */
export interface Files {
  /** The files under a directory, so many levels deep; by default a few. */
  list(directory: string, levels?: number): Promise<string[]>;
  /** Undefined if there is no such file, or it is too large to be a configuration. */
  read(path: string): Promise<Buffer | undefined>;
  /** Undefined if there is no such regular file. */
  sizeOf(path: string): Promise<number | undefined>;
  /** A file of any size. */
  chunks(path: string): AsyncIterable<Buffer>;
}

export interface WritableFiles extends Files {
  write(path: string, bytes: Buffer): Promise<void>;
}

export interface DirectoryFiles extends WritableFiles {
  /** The path for our own system calls. Symlinks are followed as the imaged system would, so none leads out of it. */
  locate(path: string): string;
  readText(path: string): string | undefined;
}

/** A directory of ours, and where the imaged system has it. */
export interface Graft {
  place: string;
  directory: string;
}

export interface FileStatus {
  kind: 'file' | 'directory' | 'symlink' | 'other';
  size: number;
}

/** What holds the grafts' directories. It is never asked to follow a symlink. */
export interface FileSource {
  status(path: string): FileStatus | undefined;
  /** None if it is no directory. */
  entries(path: string): { name: string; isDirectory: boolean }[];
  target(path: string): string;
  read(path: string): Buffer;
  chunks(path: string): AsyncIterable<Buffer>;
}

const MAX_SYMLINKS = 40;
const DEFAULT_LEVELS = 4;
export const MAX_FILE_BYTES = 4 * MIB;

export function graftedFiles(source: FileSource, grafts: readonly Graft[]): Omit<DirectoryFiles, 'write'> {
  const deepestFirst = [...grafts].sort((one, other) => other.place.length - one.place.length);
  const ours = (path: string): string => {
    const graft = deepestFirst.find(({ place }) => isWithin(path, place));
    if (!graft) throw new SnapferryError('INTERNAL', `nothing holds ${quote(path)}`);
    return `${graft.directory}/${relative(graft.place, path)}`;
  };
  /** Undefined for a loop. */
  const follow = (path: string): string | undefined => {
    const names = path.split('/');
    let reached = '/';
    for (let name = names.shift(), links = 0; name !== undefined; name = names.shift()) {
      reached = join(reached, name);
      if (source.status(ours(reached))?.kind !== 'symlink') continue;
      if (++links > MAX_SYMLINKS) return undefined;
      const target = source.target(ours(reached));
      names.unshift(...target.split('/'));
      reached = target.startsWith('/') ? '/' : dirname(reached);
    }
    return ours(reached);
  };
  const locate = (path: string): string => {
    const located = follow(path);
    if (located === undefined) throw new SnapferryError('BAD_INPUT', `${quote(path)} is a loop of symlinks`);
    return located;
  };
  const list = (directory: string, levels: number): string[] =>
    source.entries(locate(directory)).flatMap(({ name, isDirectory }) => {
      const path = join(directory, name);
      return !isDirectory ? path : levels > 1 ? list(path, levels - 1) : [];
    });
  const sizeOf = (path: string): number | undefined => {
    const located = follow(path);
    const status = located === undefined ? undefined : source.status(located);
    return status?.kind === 'file' ? status.size : undefined;
  };
  const read = (path: string): Buffer | undefined =>
    (sizeOf(path) ?? Number.POSITIVE_INFINITY) <= MAX_FILE_BYTES ? source.read(locate(path)) : undefined;
  return {
    locate,
    readText: (path) => read(path)?.toString(),
    list: async (directory, levels = DEFAULT_LEVELS) => list(directory, levels),
    read: async (path) => read(path),
    sizeOf: async (path) => sizeOf(path),
    chunks: (path) => source.chunks(locate(path)),
  };
}

const kindOf = (status: Stats): FileStatus['kind'] =>
  status.isFile() ? 'file' : status.isDirectory() ? 'directory' : status.isSymbolicLink() ? 'symlink' : 'other';

const MOUNTED: FileSource = {
  status: (path) => {
    const status = unlessMissing(() => lstatSync(path));
    return status && { kind: kindOf(status), size: status.size };
  },
  entries: (path) =>
    (unlessMissing(() => readdirSync(path, { withFileTypes: true })) ?? []).map((entry) => ({
      name: entry.name,
      isDirectory: entry.isDirectory(),
    })),
  target: (path) => readlinkSync(path),
  read: (path) => readFileSync(path),
  chunks: (path) => createReadStream(path, { highWaterMark: MIB }),
};

export function directoryFiles(grafts: readonly Graft[]): DirectoryFiles {
  const files = graftedFiles(MOUNTED, grafts);
  return { ...files, write: async (path, bytes) => writeFileSync(files.locate(path), bytes) };
}
