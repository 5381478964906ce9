import { lstatSync, mkdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { type Cleanup, withCleanup } from '../../base/async.js';
import type { Context } from '../../base/context.js';
import { asError, failureOf, SnapferryError } from '../../base/errors.js';
import { uniqueSuffix } from '../../base/files.js';
import { listSome, pathText, quote } from '../../base/text.js';
import { holdSubvolume } from '../../hosts/local/descriptors.js';
import { probe } from '../../hosts/local/probe.js';
import { applyFlags, graft } from '../../native/recovery.js';
import { flush } from '../../native/subvolumes.js';
import { exchange, renameWithoutReplacing } from '../../native/system.js';
import type { TargetConfig } from '../../plan/job.js';
import { SeriesNames } from '../../plan/names.js';
import type { Backup } from '../../plan/transfers.js';
import type { Catalog } from '../../series/catalog.js';
import { RESTORE_BASE_PREFIX } from '../../series/restore-base.js';
import { type Flagged, readFlags } from '../../series/side-records.js';
import { type Fetched, Fetcher, findLocalCopies } from '../fetch.js';
import { Workbench } from '../workbench.js';
import { type Chosen, chooseNested } from './choose.js';

export interface SubvolumeRestore {
  catalog: Catalog;
  config: TargetConfig;
  chosen: Chosen;
  path: string;
  replace: boolean;
  incremental: boolean;
  context: Context;
  cleanup: Cleanup;
  warn(message: string): void;
}

export interface Restored {
  path: string;
  parent: string | null;
  stream_bytes: number;
  nested: string[];
  /** Where the subvolume that was replaced now is. */
  replaced: string | null;
}

interface Piece {
  /** From the outermost subvolume. */
  path: string;
  /** The descriptors of both stay open only in the outermost piece, and in those that have flags to set. */
  base: Fetched;
  root: number;
  flags: Flagged[];
}

function checkDestination({ path: given, replace }: SubvolumeRestore): { path: string; exists: boolean } {
  const place = probe(given);
  const { path, exists } = place;
  if (exists && !replace) {
    throw new SnapferryError('NAME_TAKEN', `${quote(given)} already exists`, {
      hint: 'Choose a new path, or use --replace, which keeps what is there under another name.',
    });
  }
  if (exists && place.mountPoint === path) {
    throw new SnapferryError('NAME_TAKEN', `${quote(given)} is a mount point, and cannot be replaced here`, {
      hint: 'Mount the top-level subvolume (subvolid=5), and name its path there.',
    });
  }
  if (exists && !place.subvolume)
    throw new SnapferryError('NOT_A_SUBVOLUME', `${quote(given)} is not a subvolume, so it is not replaced`);
  if (!place.parentExists || place.unmountedAt)
    throw new SnapferryError(
      'NOT_FOUND',
      `${quote(place.unmountedAt ?? dirname(path))} does not exist or is not mounted`,
    );
  if (!place.filesystemUuid) {
    throw new SnapferryError('NOT_BTRFS', `${quote(given)} is not on btrfs`, {
      hint: 'To get the files onto another filesystem, use --path .',
    });
  }
  return { path, exists };
}

async function setFlags({ context, warn }: SubvolumeRestore, piece: Piece, flags: readonly Flagged[]): Promise<void> {
  for (const flagged of flags) {
    const failure = await failureOf(() => applyFlags(piece.root, piece.base.fd, flagged, context.signal));
    // A file may be half written again after any other failure.
    if (failure && !['ENOENT', 'EINVAL', 'EOPNOTSUPP'].includes(failure.errno ?? '')) throw failure;
    if (failure)
      warn(
        `cannot set the flags ${flagged.flags} of ${quote(pathText(Buffer.from(flagged.path, 'hex')))}: ${failure.message}`,
      );
  }
}

/** An immutable or append-only directory can be neither moved nor cleared away, so those flags come last. */
const isLocking = ({ flags }: Flagged): boolean => /[ia]/.test(flags);

/** Plain folders stand in for a subvolume on the way that has no backup. No symlink is followed. */
function makeWayTo(root: string, path: string): void {
  let folder = root;
  for (const part of path.split('/').slice(0, -1)) {
    folder = join(folder, part);
    const status = lstatSync(folder, { throwIfNoEntry: false });
    if (!status) mkdirSync(folder, 0o700);
    else if (!status.isDirectory()) return;
  }
}

function putInPlace(built: string, path: string, exists: boolean): string | null {
  if (!exists) {
    renameWithoutReplacing(built, path);
    return null;
  }
  const names = new SeriesNames(`${basename(path)}.replaced-`);
  for (const taken: string[] = []; ; ) {
    const aside = join(dirname(path), names.next(Date.now(), taken));
    try {
      renameWithoutReplacing(built, aside);
    } catch (thrown) {
      if (asError(thrown).errno !== 'EEXIST') throw thrown;
      taken.push(basename(aside));
      continue;
    }
    // Swapping from here means that the old subvolume is never in a folder that gets cleared.
    exchange(aside, path);
    return aside;
  }
}

export async function restoreSubvolume(restore: SubvolumeRestore): Promise<Restored> {
  const { catalog, chosen, context, cleanup } = restore;
  const { path, exists } = checkDestination(restore);
  const { found, lacking, leftOut } = await chooseNested(catalog, chosen, context.log);
  for (const each of lacking)
    restore.warn(`the nested subvolume ${quote(each)} has no backup from the same run, and is left out`);
  const unexpected = leftOut.filter(({ reason }) => reason !== 'excluded' && reason !== 'volume');
  const names = (list: typeof leftOut): string =>
    listSome(
      list.map((each) => quote(each.path)),
      20,
    );
  if (unexpected.length > 0)
    restore.warn(
      `${chosen.entry.name} was made without these subvolumes, so they are not restored: ${names(unexpected)}`,
    );
  const intended = leftOut.filter((each) => !unexpected.includes(each));
  if (intended.length > 0)
    context.log.info(`Not in this backup, being excluded or volumes of their own: ${names(intended)}`);
  const wanted = [{ ...chosen, path: '' }, ...found];

  const bench = await Workbench.in(dirname(path), cleanup, context);
  const fetcher = new Fetcher(catalog, restore.config, bench, context);
  const localCopy =
    (holder: Cleanup) =>
    (backup: Backup): number | undefined =>
      restore.incremental ? findLocalCopies(bench.fd, backup, holder)[0] : undefined;
  for (const { entry } of wanted) await withCleanup(async (step) => fetcher.chainTo(entry, localCopy(step)));

  const name = bench.newName();
  const pieces: Piece[] = [];
  for (const each of wanted) {
    const flags = await readFlags(catalog.target, each.entry.lineage, context.log);
    const place = `${name}/${each.path}`.replace(/\/$/, '');
    await withCleanup(async (step) => {
      const holder = pieces.length === 0 || flags.length > 0 ? cleanup : step;
      const base = await fetcher.fetch(each.entry, each.series, localCopy(holder), holder);
      if (each.path) makeWayTo(join(bench.path, name), each.path);
      await graft(base.fd, pieces[0]?.root ?? bench.fd, each.path ? dirname(each.path) : '.', basename(place));
      pieces.push({ path: each.path, base, root: holdSubvolume(join(bench.path, place), holder), flags });
    });
  }
  for (const piece of pieces)
    await setFlags(
      restore,
      piece,
      piece.flags.map((each) => ({ ...each, flags: each.flags.replace(/[ia]/g, '') })),
    );
  await flush(bench.fd);

  const replaced = putInPlace(join(bench.path, name), path, exists);
  for (const piece of pieces) {
    await setFlags(restore, piece, piece.flags.filter(isLocking));
    // The next backup builds on it.
    if (piece.base.path)
      renameWithoutReplacing(piece.base.path, join(bench.path, RESTORE_BASE_PREFIX + uniqueSuffix()));
  }
  await flush(bench.fd);
  return {
    path,
    parent: pieces[0]?.base.parent ?? null,
    stream_bytes: pieces.reduce((sum, { base }) => sum + base.streamBytes, 0),
    nested: found.map((each) => each.path),
    replaced,
  };
}
