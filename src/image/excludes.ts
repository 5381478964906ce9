import { existsSync } from 'node:fs';
import { dirname, join, normalize, relative } from 'node:path';
import { SnapferryError } from '../base/errors.js';
import { isWithin } from '../base/paths.js';
import { quote } from '../base/text.js';
import { contentLines, fileError, readTextFile } from '../base/text-file.js';
import { mountOf } from '../hosts/mount-table.js';
import { type Card, type CardPartition, readMounts } from './card.js';

const SITE_EXCLUDES = '/etc/snapferry/exclude.txt';

const DEFAULT_EXCLUDES = [
  '/lost+found',
  '/var/swap',
  '/var/log.hdd',
  ...['proc', 'sys', 'dev', 'tmp', 'run', 'mnt', 'media', 'snap'].map((name) => `/${name}/*`),
];

/** Without its contents nothing would boot, so of these only the image's own files are left out. */
const SYSTEM_FOLDERS = ['/', '/boot', '/etc', '/usr', '/var'];

function readExcludeFile(path: string): string[] {
  return contentLines(readTextFile(path)).map(({ number, text }) => {
    const refuse = (problem: string, hint: string): never => {
      throw fileError(path, number, `${quote(text)} ${problem}`, hint);
    };
    if (!text.startsWith('/'))
      refuse('does not begin with /', 'Write /dir, /dir/* or, for a name at any depth, /**/name, without quotes.');
    if (/\s#/.test(text))
      refuse('has a comment after the path', 'Give the comment a line of its own. For a # in a name, write [#].');
    if (text.split('/').includes('..')) refuse('has .. in it', 'Write the path in full.');
    const pattern = normalize(text).replace(/\/$/, '');
    if (/^(\/\*+)*$/.test(pattern)) refuse('would leave everything out', 'Remove that line.');
    return pattern;
  });
}

export const literal = (path: string): string => path.replace(/[*?[\\]/g, '\\$&');

/** The image's path from the top of that partition's filesystem, if it lies there. Any mount may lead to it. */
export function imagePathIn(partition: CardPartition, image: string): string | undefined {
  const mount = mountOf(dirname(image), readMounts());
  const isThere = mount && partition.allMounts.some(({ device }) => device === mount.device);
  return isThere ? join(mount.root, relative(mount.mountPoint, image)) : undefined;
}

/** What leaves an image out of the part `root` of its filesystem, where that part is seen at `place`. */
export function imagePatterns(imagePath: string | undefined, root: string, place: string): string[] {
  if (imagePath === undefined || !isWithin(dirname(imagePath), root)) return [];
  const file = join(place, relative(root, imagePath));
  return SYSTEM_FOLDERS.includes(dirname(file))
    ? [literal(file), `${literal(file)}.*`]
    : [`${literal(dirname(file))}/*`];
}

export interface ExcludeChoice {
  siteExcludes: boolean;
  excludeFiles: readonly string[];
}

/** The patterns that the user chose. They are read before anything else is done. */
export function chosenExcludes({ siteExcludes, excludeFiles }: ExcludeChoice, rootDirectory: string): string[] {
  if (!siteExcludes) return [...DEFAULT_EXCLUDES, ...excludeFiles.flatMap(readExcludeFile)];
  const siteFile = [join(rootDirectory, SITE_EXCLUDES), SITE_EXCLUDES].find(existsSync);
  if (!siteFile) {
    throw new SnapferryError('CONFIG', `-t needs ${SITE_EXCLUDES}, which does not exist`, {
      hint: 'Create it with one path a line, or leave -t out for the default excludes.',
    });
  }
  return [siteFile, ...excludeFiles].flatMap(readExcludeFile);
}

export function allExcludes(chosen: readonly string[], image: string, card: Card): string[] {
  const own = card.partitions.flatMap((partition) => {
    const imagePath = imagePathIn(partition, image);
    return partition.mounts.flatMap(({ root, place }) => imagePatterns(imagePath, root, place));
  });
  return [...new Set([...chosen, ...own])];
}
