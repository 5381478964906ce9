import { basename, dirname, join } from 'node:path';
import { asError, failureOf, isInterruption, SnapferryError, systemError } from '../../base/errors.js';
import { uniqueSuffix } from '../../base/files.js';
import { shellQuote as q, quote } from '../../base/text.js';
import { estimateFromStream } from '../../native/analysis.js';
import { type Query, Search, type SearchStep } from '../../native/search.js';
import { formatQgroupId } from '../../native/space.js';
import { UNFINISHED_PREFIX } from '../../native/subvolumes.js';
import { readUntil } from '../../native/system.js';
import type { Repairs } from '../../native/transfer.js';
import type { StreamCost } from '../../plan/space.js';
import type { SinkLeg, SourceLeg } from '../carry.js';
import {
  type Origin,
  PRIVATE_FOLDER,
  type ReceiveRequest,
  type SendRequest,
  type StreamRequest,
  stallMs,
} from '../host.js';
import type { Channel } from '../ssh/channel.js';
import type { RemoteShell } from '../ssh/remote-shell.js';
import { parseRootXattrs } from './output.js';
import { INNER_STAGING, type ReceiveView, receiveThrough } from './receive-view.js';

function sendCommand({ snapshot, parent, format }: StreamRequest, ...more: string[]): string {
  const flags = [
    ...(format.version === 2 ? ['--proto', '2'] : []),
    ...more,
    ...(parent === undefined ? [] : ['-p', parent]),
  ];
  return `btrfs send ${[...flags, snapshot].map(q).join(' ')}`;
}

const CAUSES: [RegExp, SnapferryError['code'], string?][] = [
  [/cannot find parent subvolume|did not find source subvol|cannot find source subvol/, 'PARENT_MISSING'],
  [/is not reachable from inside|unreachable from|changed your default subvolume/, 'PARENT_MISSING'],
  [/lsetxattr .*(not supported|Invalid argument)/s, 'XATTR_REJECTED'],
  [/Resource temporarily unavailable/, 'SEND_FAILED', 'EAGAIN'],
  [/send ioctl failed.*Input\/output error/, 'SEND_FAILED', 'EIO'],
  [/send ioctl failed/, 'SEND_FAILED'],
  [/Text file busy/, 'SYSTEM', 'ETXTBSY'],
  [
    /No such file or directory|Not a directory|Is a directory|Directory not empty|File exists|Invalid argument/,
    'SYSTEM',
    'ENOENT',
  ],
];

/** Gives a failure of btrfs-progs the code that the addon would have given it. */
export function classify(thrown: unknown): SnapferryError {
  const error = asError(thrown);
  if (error.code !== 'COMMAND_FAILED') return error;
  const [, code, errno] = CAUSES.find(([pattern]) => pattern.test(error.message)) ?? [];
  if (code) return systemError(code, error.message, errno);
  return /not permitted|Permission denied/.test(error.message)
    ? error.withHint('It needs root there: log in as root, or use --ssh-sudo.')
    : error;
}

/** Ends a channel whose transfer is over, and returns the far side's reason if it failed. */
async function hangUp(
  shell: RemoteShell,
  channel: Channel,
  what: string,
  ours: SnapferryError | undefined,
): Promise<SnapferryError | undefined> {
  const stalled = ours?.errno === 'ETIMEDOUT';
  const result = await channel.close(stalled ? 0 : undefined);
  if (stalled) await shell.connection.close();
  if (stalled || ours?.code === 'CANCELLED') return ours;
  // In a pipeline the status is the last program's.
  const failed = result.status !== 0 || (ours !== undefined && result.stderr.includes('ERROR'));
  return failed ? classify(shell.connection.failure(what, { ...result, status: result.status || 1 })) : ours;
}

export async function openSend(
  shell: RemoteShell,
  request: SendRequest,
  compress: boolean,
  signal: AbortSignal,
): Promise<SourceLeg> {
  const command = sendCommand(request);
  const channel = await shell.open('btrfs send', compress ? `${command} | zstd -1 -q -c` : command, signal);
  const { resume, link } = request;
  return {
    spec: { fd: channel.output, compress, resume, bytesPerSecond: link.bytesPerSecond, timeoutMs: stallMs(link) },
    finish: async (failure, abandoned) => {
      const reason = await hangUp(shell, channel, 'btrfs send', failure);
      if (failure && !abandoned) throw failure.code === 'STREAM_CHANGED' ? failure : reason;
    },
  };
}

export async function estimateSend(
  shell: RemoteShell,
  request: StreamRequest,
  signal: AbortSignal,
): Promise<StreamCost> {
  const channel = await shell.open('btrfs send', sendCommand(request, '--no-data'), signal);
  try {
    const cost = await estimateFromStream(channel.output, request.format.version, signal);
    await channel.close();
    return { ...cost, exact: request.parent === undefined };
  } catch (thrown) {
    throw await hangUp(shell, channel, 'btrfs send', asError(thrown));
  }
}

/** Follows the names through streams without data, each on top of the one before. */
export async function searchBySending(
  shell: RemoteShell,
  subvolumes: readonly string[],
  query: Query,
  signal: AbortSignal,
): Promise<SearchStep[]> {
  const search = new Search(query, signal);
  const steps: SearchStep[] = [];
  let parent: string | undefined;
  for (const snapshot of subvolumes) {
    const command = sendCommand({ snapshot, parent, format: { version: 1, compressed: false } }, '--no-data');
    const channel = await shell.open('btrfs send', command, signal);
    const failure = await hangUp(shell, channel, 'btrfs send', await failureOf(() => search.follow(channel.output)));
    if (failure && isInterruption(failure)) throw failure;
    steps.push(failure ? { changes: [], unreadable: [''] } : await search.inStreams());
    parent = failure ? undefined : snapshot;
  }
  return steps;
}

export async function findRepairs(
  shell: RemoteShell,
  { snapshot, parent }: Pick<StreamRequest, 'snapshot' | 'parent'>,
): Promise<Repairs> {
  const incremental = `${shell.nextSection}
    btrfs send --no-data ${q(parent ?? '')} 2>/dev/null | head -c 262144 | od -An -v -tx1
    ${shell.nextSection}
    cd ${q(snapshot)}
    find . -xdev ! -type d \\( -perm -4000 -o -perm -2000 \\) -exec stat -c '%a %n//' {} + | od -An -v -tx1`;
  const script = `stat -c '%Y %y' ${q(snapshot)}\n${parent === undefined ? '' : incremental}`;
  const [modified = '', ...dumps] = await shell.run('looking for set-id files', script);
  const [start, files] = dumps.map((dump) => Buffer.from(dump.replace(/\s/g, ''), 'hex'));
  const root = {
    rootSeconds: Number.parseInt(modified, 10),
    rootNanoseconds: Number(/\.(\d{9})/.exec(modified)?.[1] ?? 0),
  };
  const setIdFiles = [...(files?.toString('latin1') ?? '').matchAll(/(\d+) \.\/(.*?)\/\/\n/gs)].map(
    ([, mode = '', path = '']) => ({
      path: Buffer.from(path, 'latin1').toString('hex'),
      mode: Number.parseInt(mode, 8),
    }),
  );
  return { ...root, rootXattrs: parseRootXattrs(start ?? Buffer.alloc(0)), setIdFiles };
}

/** `path` is a subvolume, or a staging folder. */
export function discardCommand(path: string): string {
  const inside = [path, `${path}/${INNER_STAGING}`].map((folder) => `${folder}/* ${folder}/.[!.]*`).join(' ');
  return `btrfs subvolume delete ${path} 2>/dev/null >&2 || { for s in ${inside}; do
    if [ "$(stat -c %i "$s" 2>/dev/null)" = 256 ]; then btrfs subvolume delete "$s" >/dev/null; fi; done
    find ${path} -xdev -depth \\( -type l -exec rm {} \\; -o -exec rmdir {} \\; \\); [ ! -e ${path} ]; }`;
}

/** A read-only subvolume cannot change its directory, so a snapshot of it, which keeps its identity, takes its place. */
function publishScript({ directory, name, qgroup, replace }: ReceiveRequest, staging: string, into: string): string {
  const path = join(directory, name);
  const snapshotAs = (place: string): string =>
    `btrfs subvolume snapshot -r ${qgroup === undefined ? '' : `-i ${formatQgroupId(qgroup)}`} "$received" ${q(place)} >/dev/null`;
  const [fresh, old] = [`${path}.repaired-${uniqueSuffix()}`, join(dirname(path), UNFINISHED_PREFIX + uniqueSuffix())];
  // A shell cannot swap two names in one step, so the new one is in sight before the old one leaves.
  const swap = `trap '' HUP PIPE; ${snapshotAs(fresh)}; mv ${q(path)} ${q(old)}; mv ${q(fresh)} ${q(path)}
    btrfs filesystem sync ${q(directory)} >/dev/null; ${discardCommand(q(old))} || :`;
  return `${replace ? '' : `if [ -e ${q(path)} ] || [ -L ${q(path)} ]; then echo taken; exit; fi`}
    for received in ${q(into)}/* ${q(into)}/.[!.]*; do if [ -d "$received" ]; then break; fi; done
    btrfs filesystem sync ${q(directory)} >/dev/null
    mkdir -p ${q(dirname(path))}
    ${replace ? swap : snapshotAs(path)}
    ${discardCommand(q(staging))} || :`;
}

/** The backup becomes visible in a second step, taken only once both ends agree that the stream was whole. */
export async function openReceive(
  shell: RemoteShell,
  request: ReceiveRequest,
  origin: Origin,
  { compress, nodeSize, view }: { compress: boolean; nodeSize: number | undefined; view: ReceiveView | undefined },
  signal: AbortSignal,
): Promise<SinkLeg> {
  const known = await origin.repairs();
  const parent = known.isOfParent && request.parents[0] && join(request.directory, request.parents[0]);
  const { rootXattrs, setIdFiles, ...root } = {
    ...known,
    ...(parent && (await findRepairs(shell, { snapshot: parent, parent }))),
  };
  const repairs = {
    ...root,
    nodeSize,
    skippableXattrs: request.skipXattrs,
    rootXattrs: rootXattrs.map(({ name, value }) => ({ name, value: Buffer.from(value, 'hex') })),
    setIdFiles: setIdFiles.map(({ path, mode }) => ({ path: Buffer.from(path, 'hex'), mode })),
  };
  const staging = join(request.directory, PRIVATE_FOLDER, UNFINISHED_PREFIX + uniqueSuffix());
  const { prepare, args, into } = receiveThrough(view, staging);
  const script = `mkdir -m 700 ${q(staging)}
    setfacl -k ${q(staging)} 2>/dev/null || :
    ${prepare}
    trap '' HUP PIPE
    ${compress ? 'zstd -d -q -c | ' : ''}btrfs receive ${args} >&2 || { ${discardCommand(q(staging))}; exit 1; }
    echo received`;
  const channel = await shell.open('btrfs receive', script, signal);
  const timeoutMs = stallMs(request.link);
  const finish: SinkLeg['finish'] = async (result, sourceFailure) => {
    channel.endInput();
    const ours =
      result.failure ??
      sourceFailure ??
      (await failureOf(() => readUntil(channel.output, 'received\n', 100, { signal, timeoutMs })));
    const reason = await hangUp(shell, channel, 'btrfs receive', ours);
    // The far side then knows only that its input ended.
    if (result.failure?.code === 'XATTR_REJECTED') throw result.failure;
    if (reason) throw result.failure || !sourceFailure ? reason : sourceFailure;
    const [answer] = await shell.run('putting the backup in place', publishScript(request, staging, into));
    if (answer !== 'taken\n') return result;
    await shell.run('cleaning up', discardCommand(q(staging)));
    throw new SnapferryError('NAME_TAKEN', `${quote(basename(request.name))} already exists at the destination`);
  };
  return {
    spec: { fd: channel.input, compress, repairs, timeoutMs, bytesPerSecond: request.link.bytesPerSecond },
    finish,
  };
}
