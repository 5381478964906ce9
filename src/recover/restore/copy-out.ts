import { closeSync, readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { watchProgress } from '../../base/context.js';
import { cancelledError, failureOf, SnapferryError } from '../../base/errors.js';
import { type ProgramResult, programFailure, startProgram } from '../../base/process.js';
import { printableLines, shellQuote as q } from '../../base/text.js';
import { RemoteShell } from '../../hosts/ssh/remote-shell.js';
import { copyBytes } from '../../native/recovery.js';
import { filesAt, measureFiles } from '../../native/salvage.js';
import { makePipe } from '../../native/system.js';
import type { Restoring } from './restoring.js';

// Programs are started through a shell, since Node cannot pass them a name that is not UTF-8.

const TAR_FLAGS = ['--xattrs', '--xattrs-include=*', '--acls', '--numeric-owner'].map(q).join(' ');
const PROGRESS_INTERVAL_MS = 100;

export interface Copy {
  /** The backup's root. */
  from: string;
  subpath: string;
  /** The directory that it goes into, under its own name. With the subpath `.`, its entries do. */
  into: string;
  label: string;
  /** Go on past what cannot be read. */
  goOn?: boolean;
}

// To tar, a read that stops at a bad block looks like the end of the file.
const isUnreadable = ({ stderr }: ProgramResult): boolean =>
  /Input\/output error|needs cleaning|File shrank/.test(stderr);

const unreadable = ({ stderr }: ProgramResult): SnapferryError =>
  new SnapferryError(
    'UNREADABLE',
    printableLines(stderr.replace(/\/proc\/\d+\/fd\/\d+\/(\.\/)?/g, '').split('\n')[0] ?? ''),
  );

/** A shell on the store's host, if that has root and GNU tar. */
export async function shellWithTar({ config, connections }: Restoring): Promise<RemoteShell | undefined> {
  if (config.location.kind !== 'btrfs' || !config.location.ssh) return undefined;
  const connection = await connections.connection(config.location.ssh, config.ssh);
  const shell = await RemoteShell.connect(connection).catch(() => undefined);
  const failure = await failureOf(() => shell?.run('tar', '[ "$(id -u)" = 0 ]; tar --version | grep -q GNU'));
  return failure ? undefined : shell;
}

export async function measureByShell(shell: RemoteShell, path: string, signal: AbortSignal): Promise<number> {
  return (
    Number.parseInt((await shell.run('measuring the files', `du -sxB1 ${q(path)} || :`, signal))[0] ?? '', 10) || 0
  );
}

interface Packing {
  output: number;
  end(): Promise<ProgramResult>;
}

function startLocally(script: string, signal: AbortSignal): Packing {
  const pipe = makePipe('read');
  const { result } = startProgram('sh', ['-c', script], { stdout: pipe.write, signal, env: { LC_ALL: 'C' } });
  closeSync(pipe.write);
  const end = (): Promise<ProgramResult> => {
    closeSync(pipe.read);
    return result;
  };
  return { output: pipe.read, end };
}

/** Only the files travel, at no more than the rate limit. Without a shell, they are on this machine. */
export async function copyByTar(
  { config, context }: Restoring,
  shell: RemoteShell | undefined,
  { from, subpath, into, label, goOn }: Copy,
  measure = (stop: AbortSignal): Promise<number> => measureByShell(shell as RemoteShell, join(from, subpath), stop),
): Promise<{ bytes: number; hadTrouble: boolean }> {
  const { signal } = context;
  const script = `cd ${q(`${from}/${dirname(subpath)}`)} && exec tar ${TAR_FLAGS} --sparse --format=posix --no-unquote -cf - ${q(`./${basename(subpath)}`)}`;
  const channel = await shell?.open('tar', script, signal);
  const packing = channel ? { output: channel.output, end: () => channel.close() } : startLocally(script, signal);
  const pipe = makePipe('write');
  const extracting = startProgram('sh', ['-c', `cd ${q(into)} && exec tar ${TAR_FLAGS} -xpf -`], {
    stdin: pipe.read,
    signal,
  });
  closeSync(pipe.read);
  const watch = watchProgress(context, label, measure);
  const spec = { from: packing.output, to: pipe.write, bytesPerSecond: config.bytesPerSecond };
  let bytes = 0;
  const failure = await failureOf(async () => ({ bytes } = await copyBytes(spec, signal, watch?.update)));
  closeSync(pipe.write);
  const [theirs, ours] = await Promise.all([packing.end(), extracting.result, watch?.end()]);
  if (signal.aborted) throw cancelledError();
  const hadTrouble = theirs.status !== 0 && !failure;
  if (hadTrouble && isUnreadable(theirs) && !goOn) throw unreadable(theirs);
  if (hadTrouble && !isUnreadable(theirs))
    throw shell?.connection.failure('tar', theirs) ?? programFailure('tar', theirs);
  if (ours.status !== 0 || failure) throw programFailure('tar', ours);
  return { bytes, hadTrouble };
}

function bytesWrittenBy(pid: number | undefined): number | undefined {
  try {
    return Number(/^wchar: (\d+)/m.exec(readFileSync(`/proc/${pid}/io`, 'utf8'))?.[1]);
  } catch {
    return undefined;
  }
}

/** From a subvolume on this machine. With `share`, blocks are shared where that can be done, and so are not read. */
export async function copyLocally(
  restoring: Restoring,
  root: number,
  { subpath, into, label }: Omit<Copy, 'from'>,
  { share, limited }: { share: boolean; limited: boolean },
): Promise<void> {
  const { context } = restoring;
  const { signal } = context;
  const from = `/proc/${process.pid}/fd/${root}`;
  const measure = async (stop: AbortSignal): Promise<number> =>
    (await measureFiles(filesAt(root, subpath), stop)).dataBytes;
  if (limited) return void (await copyByTar(restoring, undefined, { from, subpath, into, label }, measure));
  const paths = [`${from}/${subpath}`, join(into, basename(subpath))].map(q).join(' ');
  const script = `exec cp --archive --reflink=${share ? 'auto' : 'never'} --no-target-directory ${paths}`;
  const { child, result } = startProgram('sh', ['-c', script], { signal, env: { LC_ALL: 'C' } });
  const watch = watchProgress(context, label, measure);
  const show = (bytes = bytesWrittenBy(child.pid)): unknown => bytes !== undefined && watch?.update(bytes);
  const timer = watch && setInterval(() => show(), PROGRESS_INTERVAL_MS);
  const ended = await result.finally(() => {
    clearInterval(timer);
    return watch?.end();
  });
  if (ended.status === 0) return;
  throw signal.aborted ? cancelledError() : isUnreadable(ended) ? unreadable(ended) : programFailure('cp', ended);
}
