import { isWithin } from '../../base/paths.js';
import { type Mount, parseMountInfo } from '../mount-table.js';
import { parseDf } from './portable.js';

/**
 * Prints what the host can tell of the mount that the current folder is on: Linux's table, or else df's line. Without
 * /proc, busybox's df knows nothing, and the mount point is the last folder upwards that is on the same device.
 */
export const MOUNTS_SCRIPT = `if [ -r /proc/self/mountinfo ]; then echo table; cat /proc/self/mountinfo
  elif quietly df -Pk .; then printf 'df\\n%s' "$said"
  elif quietly stat -c %d .; then
    device=$said; top=$PWD
    while [ "$top" != / ]; do
      up=\${top%/*}; up=\${up:-/}
      if quietly stat -c %d "$up" && [ "$said" = "$device" ]; then top=$up; else break; fi
    done
    printf 'folder\\n%s' "$top"
  fi`;

/** Reads what that script printed in `folder`. Undefined if the host cannot tell. */
export function parseMounts(output: string, folder: string): Mount[] | undefined {
  const [, kind, text = ''] = /^(\w+)\n(.*)$/s.exec(output) ?? [];
  if (kind === 'table') return parseMountInfo(text);
  const named = kind === 'df' ? parseDf(text)?.mountPoint : text;
  if (!named) return undefined;
  // macOS names its data volume for folders that are not under it, and a df may name a place outside the chroot.
  const mountPoint = isWithin(folder, named) ? named : '/';
  return [{ id: '', device: '', root: '/', mountPoint, type: '', source: '', options: [] }];
}
