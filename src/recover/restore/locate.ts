import { resolve } from 'node:path';
import { SnapferryError, usageError } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { unescapeName } from '../../base/raw-names.js';
import { quote } from '../../base/text.js';
import type { Chosen, NestedChoice } from '../../series/nested/members.js';
import type { Origin } from '../../series/origins.js';
import { pathInSource } from '../origin.js';

/** A file or directory in one backup. */
export interface Located extends Chosen {
  /** From that backup's root. */
  subpath: string;
  /** From the outermost subvolume's root. */
  path: string;
}

/** A path within a backup, with or without a leading slash. */
export function normaliseSubpath(text: string): string {
  const parts = text.split('/').filter((part) => part !== '' && part !== '.');
  if (parts.includes('..')) throw usageError(`${quote(text)} must not contain '..'`);
  return parts.join('/') || '.';
}

/**
 * What a path that a user gave can mean, the likeliest first: a real path, one from the backup's root, or one from the
 * working directory. Each is as it was typed, or else as we print it.
 */
export function meaningsOf(given: string, origin: Origin): string[] {
  const meanings = [given, unescapeName(given)].flatMap((text) => {
    const plain = normaliseSubpath(text);
    const real = plain === '.' ? undefined : pathInSource(resolve(text), origin);
    return text.startsWith('/') ? [real, plain] : [plain, real];
  });
  return [...new Set(meanings.filter((each) => each !== undefined))];
}

/** A path under a nested subvolume is in that one's backup. */
export function locate(path: string, outermost: Chosen, nested: readonly NestedChoice[]): Located {
  const inner = nested.findLast((each) => isWithin(path, each.path));
  return { ...(inner ?? outermost), path, subpath: inner ? path.slice(inner.path.length + 1) || '.' : path };
}

export const notInBackup = ({ entry, subpath }: Located): SnapferryError =>
  new SnapferryError('NOT_FOUND', `${entry.name} has no ${quote(subpath)}`, {
    hint: '`snapferry find` shows which backups have it.',
  });
