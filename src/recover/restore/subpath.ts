import { closeSync, lstatSync, mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { asError, failureOf, hasErrno, SnapferryError, usageError } from '../../base/errors.js';
import { isWithin } from '../../base/paths.js';
import { programFailure, runProgram, startProgram } from '../../base/process.js';
import { listSome, shellQuote as q, quote } from '../../base/text.js';
import type { Connections } from '../../hosts/connections.js';
import { holdSubvolume, withDirectory } from '../../hosts/local/descriptors.js';
import { RemoteShell } from '../../hosts/ssh/remote-shell.js';
import { copyBytes, statBeneath } from '../../native/recovery.js';
import { flush } from '../../native/subvolumes.js';
import { makePipe, renameWithoutReplacing } from '../../native/system.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { Fetcher } from '../fetch.js';
import { Workbench } from '../workbench.js';
import { type Chosen, chooseNested } from './choose.js';
import type { Restored, SubvolumeRestore } from './subvolume.js';

export interface FileRestore extends SubvolumeRestore {
  subpath: string;
  scratch: string | undefined;
  connections: Connections;
}

const HOLDING_PREFIX = '.snapferry-restoring-';
const TAR_FLAGS = ['--xattrs', '--xattrs-include=*', '--acls', '--numeric-owner'];

/** A path within a backup, with or without a leading slash. */
export function normaliseSubpath(text: string): string {
  const parts = text.split('/').filter((part) => part !== '' && part !== '.');
  if (parts.includes('..')) throw usageError(`${quote(text)} must not contain '..'`);
  return parts.join('/') || '.';
}

/** A path under a nested subvolume is in that one's backup. */
async function locate({ catalog, chosen, subpath, warn, context }: FileRestore): Promise<Chosen & { subpath: string }> {
  const { found, lacking, leftOut } = await chooseNested(catalog, chosen, context.log);
  const isWanted = (path: string): boolean => subpath === '.' || isWithin(path, subpath) || isWithin(subpath, path);
  const absent = [...lacking, ...leftOut.map(({ path }) => path)].filter(isWanted).map(quote);
  if (absent.length > 0) warn(`${chosen.entry.name} has nothing of the subvolumes at ${listSome(absent, 20)}`);
  for (const { path } of found.filter(
    (each) => each.path !== subpath && (subpath === '.' || isWithin(each.path, subpath)),
  )) {
    warn(`the nested subvolume ${quote(path)} is left out; restore it with a --path of its own`);
  }
  const nested = found.findLast(({ path }) => isWithin(subpath, path));
  return nested ? { ...nested, subpath: subpath.slice(nested.path.length + 1) || '.' } : { ...chosen, subpath };
}

const notInBackup = ({ entry, subpath }: Chosen & { subpath: string }): SnapferryError =>
  new SnapferryError('NOT_FOUND', `${entry.name} has no ${quote(subpath)}`, {
    hint: '`snapferry list --path` shows which backups have it.',
  });

async function copyOut(
  root: number,
  wanted: Chosen & { subpath: string },
  to: string,
  signal: AbortSignal,
): Promise<void> {
  try {
    statBeneath(root, wanted.subpath);
  } catch (thrown) {
    throw hasErrno(thrown, 'ENOENT', 'ENOTDIR') ? notInBackup(wanted) : thrown;
  }
  await runProgram(
    'cp',
    ['--archive', '--reflink=auto', '--no-target-directory', `/proc/${process.pid}/fd/${root}/${wanted.subpath}`, to],
    { signal },
  );
}

/** Fetches just the files, where the far side has a shell and GNU tar. Returns where they are, or nothing if it does not. */
async function fetchByTar(
  restore: FileRestore,
  target: BtrfsTarget,
  wanted: Chosen & { subpath: string },
  into: string,
): Promise<string | undefined> {
  const { config, connections, context } = restore;
  if (config.location.kind !== 'btrfs' || !config.location.ssh) return undefined;
  const connection = await connections.connection(config.location.ssh, config.ssh);
  const shell = await RemoteShell.connect(connection).catch(() => undefined);
  if (!shell || (await failureOf(() => shell.run('tar', '[ "$(id -u)" = 0 ]; tar --version | grep -q GNU'))))
    return undefined;
  if (!(await target.statInBackups([wanted.entry.name], wanted.subpath))[0]) throw notInBackup(wanted);

  const from = join(target.pathOf(wanted.entry.name), wanted.subpath);
  const script = `cd ${q(dirname(from))}; tar ${TAR_FLAGS.map(q).join(' ')} --sparse --format=posix -cf - ${q(`./${basename(from)}`)}`;
  const channel = await shell.open('tar', script, context.signal);
  const pipe = makePipe('write');
  const extracting = startProgram('tar', [...TAR_FLAGS, '-xpf', '-', '-C', into], {
    stdin: pipe.read,
    signal: context.signal,
  });
  closeSync(pipe.read);
  const copyFailure = await failureOf(() => copyBytes({ from: channel.output, to: pipe.write }, context.signal));
  closeSync(pipe.write);
  const [theirs, ours] = await Promise.all([channel.close(), extracting.result]);
  if (theirs.status !== 0 && !copyFailure) throw connection.failure('tar', theirs);
  if (ours.status !== 0 || copyFailure)
    throw copyFailure?.code === 'CANCELLED' ? copyFailure : programFailure('tar', ours);
  return join(into, basename(from));
}

function destinationFor({ path, subpath }: FileRestore): string {
  const isFolder = subpath !== '.' && statSync(path, { throwIfNoEntry: false })?.isDirectory();
  const destination = isFolder ? join(path, basename(subpath)) : path;
  if (lstatSync(destination, { throwIfNoEntry: false }))
    throw new SnapferryError('NAME_TAKEN', `${quote(destination)} already exists`, { hint: 'Choose a new path.' });
  return destination;
}

/** Copies one file or directory out of a backup, onto any filesystem. It appears whole or not at all. */
export async function restoreFiles(restore: FileRestore): Promise<Restored> {
  const { catalog, context, cleanup } = restore;
  const { target } = catalog;
  const wanted = await locate(restore);
  const path = destinationFor(restore);
  const folder = dirname(path);
  for (const name of readdirSync(folder).filter((each) => each.startsWith(HOLDING_PREFIX))) {
    if (!lstatSync(`/proc/${Number.parseInt(name.slice(HOLDING_PREFIX.length), 10)}`, { throwIfNoEntry: false }))
      rmSync(join(folder, name), { recursive: true });
  }
  const holding = mkdtempSync(join(folder, `${HOLDING_PREFIX}${process.pid}-`));
  cleanup.add(() => rmSync(holding, { recursive: true, force: true }));

  let streamBytes = 0;
  let copy = target instanceof BtrfsTarget ? await fetchByTar(restore, target, wanted, holding) : undefined;
  if (copy === undefined) {
    copy = join(holding, 'copy');
    let root: number;
    if (target instanceof BtrfsTarget && target.host === restore.connections.local) {
      root = holdSubvolume(target.pathOf(wanted.entry.name), cleanup);
    } else {
      const bench = await Workbench.anywhere(restore.scratch ?? folder, cleanup, context);
      // Files are often restored because the local ones rotted, so no local snapshot is built on.
      ({ fd: root, streamBytes } = await new Fetcher(catalog, restore.config, bench, context).fetch(
        wanted.entry,
        wanted.series,
        () => undefined,
        cleanup,
      ));
    }
    await copyOut(root, wanted, copy, context.signal);
  }
  await withDirectory(folder, flush);
  try {
    renameWithoutReplacing(copy, path);
  } catch (thrown) {
    // NFS and some FUSE filesystems cannot promise not to replace.
    if (asError(thrown).errno !== 'EINVAL') throw thrown;
    await runProgram('mv', ['--no-clobber', '--no-target-directory', copy, destinationFor(restore)]);
  }
  await withDirectory(folder, flush);
  return { path, parent: null, stream_bytes: streamBytes, nested: [], replaced: null };
}
