import { dirname } from 'node:path';
import { withCleanup } from '../base/async.js';
import type { Context } from '../base/context.js';
import { usageError } from '../base/errors.js';
import { pathText, quote } from '../base/text.js';
import { holdSubvolume } from '../hosts/local/descriptors.js';
import { type Change, findChanges } from '../native/analysis.js';
import { filesystemInfo, subvolumeInfo } from '../native/subvolumes.js';

export interface ChangeReport {
  kind: Change['kind'];
  path: string;
  from?: string | undefined;
  is_directory: boolean;
  /** File data that a backup must carry, before compression. */
  bytes: number;
  cloned_bytes: number;
  size_bytes: number;
}

export interface DiffReport {
  older: string;
  newer: string;
  counts: Record<Change['kind'], number>;
  total_bytes: number;
  largest_directories: { path: string; bytes: number }[];
  changes: ChangeReport[];
}

/** A directory counts all that is under it. One whose bytes all lie in a single subdirectory says nothing new. */
function largestDirectories(
  changes: readonly Pick<ChangeReport, 'path' | 'bytes'>[],
  most: number,
): DiffReport['largest_directories'] {
  const totals = new Map<string, number>();
  for (const { path, bytes } of changes.filter((change) => change.bytes > 0)) {
    for (let directory = dirname(path); directory !== '.'; directory = dirname(directory))
      totals.set(directory, (totals.get(directory) ?? 0) + bytes);
  }
  const redundant = new Set(
    [...totals].filter(([path, bytes]) => totals.get(dirname(path)) === bytes).map(([path]) => dirname(path)),
  );
  const telling = [...totals].filter(([path]) => !redundant.has(path)).map(([path, bytes]) => ({ path, bytes }));
  return telling.sort((one, other) => other.bytes - one.bytes).slice(0, most);
}

export function diffSnapshots(older: string, newer: string, top: number, { signal }: Context): Promise<DiffReport> {
  return withCleanup(async (cleanup) => {
    const open = (path: string): number => {
      const fd = holdSubvolume(path, cleanup);
      if (!subvolumeInfo(fd).readOnly)
        throw usageError(`${quote(path)} is not read-only`, 'Compare two snapshots, or two backups.');
      return fd;
    };
    const [from, to] = [open(older), open(newer)];
    if (filesystemInfo(from)?.uuid !== filesystemInfo(to)?.uuid)
      throw usageError('the two snapshots must be on one filesystem');
    const found = subvolumeInfo(from).id === subvolumeInfo(to).id ? [] : await findChanges(from, to, signal);
    const counts = { added: 0, changed: 0, renamed: 0, deleted: 0 };
    for (const { kind } of found) counts[kind]++;
    const changes = found.map((change) => ({
      kind: change.kind,
      path: pathText(change.path),
      from: change.from && pathText(change.from),
      is_directory: change.isDirectory,
      bytes: change.writtenBytes,
      cloned_bytes: change.clonedBytes,
      size_bytes: change.size,
    }));
    const total = changes.reduce((sum, { bytes }) => sum + bytes, 0);
    return { older, newer, counts, total_bytes: total, largest_directories: largestDirectories(changes, top), changes };
  });
}
