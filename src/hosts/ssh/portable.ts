// Shell for hosts with any POSIX tools: GNU's, busybox or a BSD's. They may be in a chroot, with no /proc and no /dev/null.

/**
 * Every script has these. `quietly` keeps all that a command prints in `$said`.
 *
 * `flush` puts a file or a folder on the disk. A BSD's sync ignores the name and may return early, so its fsync or dd
 * does the waiting. Where sync refuses names, everything is flushed, but that must not cover up a flush that failed.
 */
export const SHELL_FUNCTIONS = `quietly() { said=$("$@" 2>&1); }
is_lost_write() {
  case $why in *'output error'* | *'I/O error'* | *'No space left'* | *'uota exceeded'*) printf '%s\\n' "$why" >&2 ;; *) false ;; esac
}
flush() {
  if [ ! -d /proc/self ]; then
    if quietly command -v fsync; then fsync "$1"; return; fi
    if [ -f "$1" ]; then why=$(: | dd of="$1" conv=notrunc,fsync 2>&1) || ! is_lost_write || return 1; fi
  fi
  quietly sync "$1" && return
  why=$said
  if is_lost_write; then return 1; fi
  if quietly sync /; then printf '%s\\n' "$why" >&2; return 1; fi
  sync
}`;

/** Drops a file from the page cache, where dd can. `word` is quoted already. */
export const uncacheCommand = (word: string): string => `ignored=$(dd if=${word} iflag=nocache count=0 2>&1) || :`;

/** The variables that would make ls print sizes or names in another way. */
export const PLAIN_LS = 'unset BLOCK_SIZE LS_BLOCK_SIZE BLOCKSIZE QUOTING_STYLE CLICOLOR CLICOLOR_FORCE';

/** Sets `$size` to a file's size without reading it, as wc might. `word` is quoted already. */
export const sizeCommand = (word: string): string =>
  `if size=$(stat -c %s ${word} 2>&1); then :; else
    ${PLAIN_LS}; size=$(ls -lndL ${word}); size=$(set -f; set -- $size; echo "$5"); fi`;

export interface DiskFree {
  totalBytes: number;
  availableBytes: number;
  mountPoint: string;
}

/** Reads `df -Pk`. A device's name can have spaces, and a BSD counts below zero when root's reserve is in use. */
export function parseDf(text: string): DiskFree | undefined {
  const [, total, available, mountPoint] = /\s(\d+) +\d+ +(-?\d+) +(?:\d+%|-) +(\/.*)$/m.exec(text) ?? [];
  if (mountPoint === undefined) return undefined;
  return { totalBytes: Number(total) * 1024, availableBytes: Math.max(Number(available), 0) * 1024, mountPoint };
}
