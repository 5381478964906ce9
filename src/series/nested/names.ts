import { shortHash } from '../../base/paths.js';
import { nestedStem } from '../../plan/names.js';
import type { Series } from '../series.js';

const LONGEST_NESTED_PART = 60;

/** `home+alice+vm-` for alice/vm in the series `home-`. No two paths get the same one. */
export function nestedPrefix(prefix: string, path: string): string {
  const escaped = path.replace(/[%+\p{Cc}]/gu, encodeURIComponent).replaceAll('/', '+');
  const fits = Buffer.byteLength(escaped) <= LONGEST_NESTED_PART;
  return `${nestedStem(prefix)}${fits ? escaped : `${[...escaped].slice(-12).join('')}%${shortHash(path)}`}-`;
}

/** For a nested subvolume's snapshot or backup: the name of the outermost one from the same run. */
export function outerNameOf({ nestedIn, layout }: Series, name: string): string {
  return (nestedIn?.prefix ?? '') + name.slice(layout.own?.prefix.length);
}
