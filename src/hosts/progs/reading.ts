import { constants } from 'node:fs';
import { join } from 'node:path';
import { SnapferryError } from '../../base/errors.js';
import { rawName } from '../../base/raw-names.js';
import { printable, shellQuote as q } from '../../base/text.js';
import { DAMAGED_METADATA, type Finding, UNREADABLE_DATA, withRanges } from '../../native/recovery.js';
import { digestOf, type Gap, type RangeFacts, type Wanted } from '../../native/salvage.js';
import { uncacheCommand } from '../ssh/portable.js';
import type { RemoteShell } from '../ssh/remote-shell.js';
import { parseStat, STAT_COMMAND } from './output.js';

// Reads the files of backups with only a shell, and from the disk, not from the page cache.

const BLOCK = 4096;
const BLOCKS_IN_STRIDE = 256;

const readBlocks = (file: string, first: string | number, count: number): string =>
  `dd if=${file} iflag=direct bs=${BLOCK * count} skip=${first} count=1 of=/dev/null 2>/dev/null`;

/** For the files in "$@", prints `file SIZE INODE NAME_IN_HEX` for each that cannot be read, and `bad N` for each such block. */
const CHECK_FILES = `
  fincore -nbo RES -- "$@" 2>/dev/null | for f; do
    read -r cached || cached=1
    [ "$cached" = 0 ] || { ${uncacheCommand('"$f"')}; }
  done
  cat -- "$@" >/dev/null 2>&1 && exit
  for f; do
    said=$(cat -- "$f" 2>&1 >/dev/null) && continue
    case $said in *'Permission denied') echo denied; continue; esac
    size=$(stat -c %s -- "$f") || continue
    echo "file $size $(stat -c %i -- "$f") $(printf %s "\${f#./}" | od -An -v -tx1 | tr -d ' \\n')"
    ${uncacheCommand('"$f"')}
    stride=0
    while [ $((stride * ${BLOCK * BLOCKS_IN_STRIDE})) -lt "$size" ]; do
      block=$((stride * ${BLOCKS_IN_STRIDE})); stride=$((stride + 1))
      ${readBlocks('"$f"', '$((stride - 1))', BLOCKS_IN_STRIDE)} && continue
      while [ $block -lt $((stride * ${BLOCKS_IN_STRIDE})) ] && [ $((block * ${BLOCK})) -lt "$size" ]; do
        ${readBlocks('"$f"', '$block', 1)} || echo "bad $block"
        block=$((block + 1))
      done
    done
  done`;

function parseUnreadable(output: string): Finding[] {
  const files: {
    path: string;
    problem: string;
    file: Buffer;
    size: number;
    inode: string;
    ranges: Omit<Gap, 'path'>[];
  }[] = [];
  const others: Finding[] = [];
  for (const line of output.split('\n').filter(Boolean)) {
    const [word, number, inode = '', hex = ''] = line.split(' ');
    const last = files.at(-1);
    if (word === 'file') {
      const file = Buffer.from(hex, 'hex');
      files.push({
        path: printable(rawName(file)),
        problem: UNREADABLE_DATA,
        file,
        size: Number(number),
        inode,
        ranges: [],
      });
    } else if (word === 'bad' && last) {
      const start = Number(number) * BLOCK;
      const end = Math.min(start + BLOCK, last.size);
      const before = last.ranges.at(-1);
      if (before?.end === start) before.end = end;
      else last.ranges.push({ start, end });
    } else others.push({ path: '.', problem: `${DAMAGED_METADATA}: ${printable(line)}` });
  }
  const named = new Set<string>();
  for (const file of files) {
    // One that failed once and then did not is doubtful as a whole.
    if (file.ranges.length === 0) file.ranges.push({ start: 0, end: file.size });
    if (named.has(file.inode)) file.ranges = [];
    named.add(file.inode);
  }
  return [...others.slice(0, 1), ...withRanges(files)];
}

/** The files at `subpath` of each subvolume whose data cannot be read. */
export async function findUnreadable(
  shell: RemoteShell,
  subvolumes: readonly string[],
  subpath: string,
  signal: AbortSignal,
): Promise<Finding[][]> {
  const start = q(subpath === '.' ? '.' : `./${subpath}`);
  const reads = subvolumes.map(
    (path) => `cd ${q(path)}; find ${start} -xdev -type f -size +0 -exec sh -c "$check" sh {} + 2>&1 || :`,
  );
  const script = `check=${q(CHECK_FILES)}\n${reads.join(`\n${shell.nextSection}\n`)}`;
  const sections = await shell.run('reading the backups', script, signal);
  if (sections.some((said) => /^denied$|Permission denied$/m.test(said)))
    throw new SnapferryError('NO_PRIVILEGE', `not all files on ${shell.connection.urlPrefix} can be read by this user`);
  return sections.map(parseUnreadable);
}

/** A shell cannot ask for btrfs's checksums. */
export async function readRanges(
  shell: RemoteShell,
  subvolume: string,
  places: readonly Gap[],
  wanted: Wanted,
  signal: AbortSignal,
): Promise<(RangeFacts | undefined)[]> {
  const reads = places.map(({ path, start, end }) => {
    const file = q(join(subvolume, path));
    const blocks = `bs=${BLOCK} skip=${start / BLOCK} count=${Math.ceil((end - start) / BLOCK)}`;
    const read = `if [ -f ${file} ]; then dd if=${file} iflag=direct ${blocks} 2>/dev/null | base64; fi`;
    return `${STAT_COMMAND} ${file} 2>/dev/null || :; ${wanted === 'checksums' ? '' : read}`;
  });
  const sections = await shell.run('reading ranges of files', reads.join(`\n${shell.nextSection}\n`), signal);
  const factsAt = async ({ start, end }: Gap, index: number): Promise<RangeFacts | undefined> => {
    const [line = '', ...encoded] = sections[index]?.split('\n') ?? [];
    const status = parseStat(line);
    if (!status || (status.mode & constants.S_IFMT) !== constants.S_IFREG || status.size < end) return undefined;
    const facts = { size: status.size, modified: status.modified, checksums: '', sectorSize: BLOCK };
    const data = Buffer.from(encoded.join(''), 'base64').subarray(0, end - start);
    if (data.length < end - start) return facts;
    return wanted === 'digest' ? { ...facts, digest: await digestOf(data) } : { ...facts, data };
  };
  return Promise.all(places.map(factsAt));
}
