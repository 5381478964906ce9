import { shortHash } from '../../base/paths.js';
import { nestedStem } from '../../plan/names.js';
import type { NestedIn } from '../claims.js';

const LONGEST_NESTED_PART = 60;

/** `home+alice+vm-` for alice/vm in the series `home-`. No two paths get the same one. */
export function nestedPrefix(prefix: string, path: string): string {
  const escaped = path.replace(/[%+\p{Cc}]/gu, encodeURIComponent).replaceAll('/', '+');
  const fits = Buffer.byteLength(escaped) <= LONGEST_NESTED_PART;
  return `${nestedStem(prefix)}${fits ? escaped : `${[...escaped].slice(-12).join('')}%${shortHash(path)}`}-`;
}

/** For a nested subvolume's snapshot or backup: the name of the outermost one from the same run. */
export function outerNameOf(nestedIn: NestedIn | undefined, name: string): string {
  return nestedIn ? nestedIn.prefix + name.slice(nestedPrefix(nestedIn.prefix, nestedIn.path).length) : name;
}

/** Whether a series with this prefix can be of that nested subvolume. A client can claim it of any. */
export const belongsIn = (prefix: string, nestedIn: NestedIn | undefined): nestedIn is NestedIn =>
  nestedIn !== undefined && nestedPrefix(nestedIn.prefix, nestedIn.path) === prefix;

/** Without the `_N` that tells apart names with one timestamp. */
export const withoutCounter = (name: string): string => name.replace(/_\d+$/, '');
