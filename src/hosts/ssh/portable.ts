import { shellQuote as q } from '../../base/text.js';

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

/** Prints a file and then `+`, or ends in `.` if there is none. Another run may remove it just before cat opens it. */
export const READ_FILE = `read_file() {
  if [ ! -e "$1" ]; then printf .
  elif cat "$1"; then printf +
  elif [ -e "$1" ] || quietly cat "$1"; then exit 1
  else case $said in *': No such file or directory') printf . ;; *) exit 1 ;; esac
  fi
}`;

/** Drops a file from the page cache, where dd can. `word` is quoted already. */
export const uncacheCommand = (word: string): string => `ignored=$(dd if=${word} iflag=nocache count=0 2>&1) || :`;

/** These would make ls print sizes or names in another way. */
const PLAIN_LS = 'unset BLOCK_SIZE LS_BLOCK_SIZE BLOCKSIZE QUOTING_STYLE CLICOLOR CLICOLOR_FORCE';

/** Sets `$size`. wc might read the whole file for it. */
const sizeCommand = (word: string): string =>
  `size=$(stat -L -c %s ${word} 2>&1) || { ${PLAIN_LS}; size=$(ls -lndL ${word}); size=$(set -f; set -- $size; echo "$5"); }`;

/**
 * Runs find in the current folder, where another run may remove a file at any moment. Any other failure counts, or the
 * folder could pass for empty. The `./` tells a file that is gone from a program that is missing.
 */
const FIND_REMAINING = `find_remaining() {
  { why=$(find . ! -name . -prune -type f "$@" 2>&1 >&3 3>&-) && return; failed=$?; } 3>&1
  [ $failed = 1 ] && printf '%s\\n' "$why" | while read -r line; do
    case $line in *./*': No such file or directory') ;; *) exit 1 ;; esac
  done && return
  printf '%s\\n' "$why" >&2; exit $failed
}`;

/** Lists the files in the current folder whose names begin with `start`. ls may garble a name that is not ASCII, so those go one by one. */
export function sizesCommand(start: string): string {
  const files = `find_remaining -name ${q(`${start.replace(/[\\*?[]/g, '\\$&')}*`)}`;
  const one = q(`set -e; ${sizeCommand('"$1"')}; printf '%s %s/\\n' "$size" "$1"`);
  return `${FIND_REMAINING}
    if quietly stat -c %s .; then ${files} -exec stat -c '%s %n/' {} +
    else ${PLAIN_LS}; ${files} ! -name '*[! -~]*' -exec ls -lnd {} +; ${files} -name '*[! -~]*' -exec sh -c ${one} sh {} \\;
    fi`;
}

export function parseSizes(output: string): Map<string, number> {
  const entries = output.matchAll(/^(?:(\d+) \.\/([^/]*)\/|-\S+ +\d+ +\S+ +\S+ +(\d+) [^/\n]*\.\/([^/\n]*))$/gm);
  return new Map([...entries].map((entry) => [entry[2] ?? entry[4] ?? '', Number(entry[1] ?? entry[3])]));
}

/** Prints a file with zeros for the blocks that cannot be read. dd pads the last block, so that one is cut to size. */
export const readPastDamageCommand = (word: string): string => `${sizeCommand(word)}
  blocks=$((size / 4096)); rest=$((size % 4096))
  [ $blocks = 0 ] || dd if=${word} bs=4096 count=$blocks conv=noerror,sync || :
  [ $rest = 0 ] || dd if=${word} bs=4096 skip=$blocks count=1 conv=noerror,sync | dd bs=1 count=$rest`;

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

/** Of the current folder. Only stat can do without a table of mounts, and only df is everywhere. */
export const SPACE_COMMAND = `if quietly stat -f -c 'statfs %S %b %a' . || quietly df -Pk .; then printf %s "$said"; fi`;

export function parseSpace(output: string): Omit<DiskFree, 'mountPoint'> | undefined {
  const [, blockSize, blocks = 0, free = 0] = /^statfs (\d+) (\d+) (\d+)$/.exec(output)?.map(Number) ?? [];
  return blockSize ? { totalBytes: blocks * blockSize, availableBytes: free * blockSize } : parseDf(output);
}
