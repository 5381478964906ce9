import { join } from 'node:path';
import { withCleanup } from '../../base/async.js';
import { asError, SnapferryError, throwIfAborted } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { readMessage, setNonBlocking, writeAll } from '../../native/system.js';
import { carry, type Receipt, type SinkLeg, type SourceLeg } from '../carry.js';
import { type Lock, type SendRequest, type StreamRequest, stallMs } from '../host.js';
import { openLocalSink } from '../local/legs.js';
import { LocalHost } from '../local/local-host.js';
import { replacePlaceholder } from '../local/placeholder.js';
import { forbidden, type Gate, OPEN_GATE, RootGate } from './confinement.js';
import { Permissions, type ServeOptions } from './permissions.js';
import {
  type Arguments,
  checked,
  decodeMessage,
  encodeMessage,
  frame,
  GREETING,
  IDLE_LIMIT_MS,
  OPERATIONS,
  type OperationName,
  PROTOCOL_VERSION,
  REQUEST,
  REQUEST_LIMIT,
  type Result,
} from './protocol.js';

const INPUT = 0;
const OUTPUT = 1;
const MAX_LOCKS = 1000;

type Handlers = { [Name in OperationName]: (args: Arguments<Name>, gate: Gate) => Promise<Result<Name>> };

const gatedStream = <Request extends StreamRequest>(request: Request, gate: Gate): Request => ({
  ...request,
  snapshot: gate.entry(request.snapshot),
  parent: request.parent && gate.entry(request.parent),
});

async function moveStream(
  openSource: () => Promise<SourceLeg>,
  openSink: () => Promise<SinkLeg>,
  signal: AbortSignal,
): Promise<Receipt> {
  const [arrival] = (await carry(openSource, [openSink], { signal })).arrivals;
  if (!arrival?.receipt) throw arrival?.failure;
  return arrival.receipt;
}

function wireSink({ link }: SendRequest): SinkLeg {
  return {
    spec: {
      fd: OUTPUT,
      replies: INPUT,
      framed: true,
      compress: link.compress,
      bytesPerSecond: link.bytesPerSecond,
      timeoutMs: stallMs(link),
    },
    finish: async (result, sourceFailure) => {
      // A client that asked us to stop is still there.
      if (result.failure?.errno === 'ECANCELED') throw new SnapferryError('INCOMPLETE', result.failure.message);
      if (result.failure ?? sourceFailure) throw result.failure ?? sourceFailure;
      return result;
    },
  };
}

function makeHandlers(options: ServeOptions, signal: AbortSignal): Handlers {
  const host = new LocalHost();
  const may = new Permissions(options);
  const locks = new Map<string, Lock>();
  const readable = async <Request extends StreamRequest>(request: Request, gate: Gate): Promise<Request> => {
    if (request.files !== undefined) await may.checkOpening(request.snapshot, gate.entry(request.snapshot));
    return gatedStream(request, gate);
  };
  return {
    info: async () => ({
      ...(await host.info()),
      mayWrite: !options.readOnly,
      mayDelete: !options.readOnly && !options.appendOnly,
    }),
    probe: ({ path }, gate) => {
      gate.entry(path);
      return host.probe(path);
    },
    subvolumes: ({ directory, depth }, gate) => host.subvolumes(gate.folder(directory), depth),
    nested: async ({ subvolume }, gate) => {
      // A plain directory would list its enclosing subvolume's, which can lie outside the root.
      if (!(await host.probe(gate.entry(subvolume))).subvolume)
        throw new SnapferryError('NOT_A_SUBVOLUME', `${quote(subvolume)} is not a subvolume`);
      return host.nested(gate.entry(subvolume));
    },
    allSubvolumes: async ({ near }, gate) => {
      gate.entry(near);
      return (await host.allSubvolumes(near)).filter(({ path }) => path !== undefined && gate.contains(path));
    },
    hasChanged: ({ subvolume, snapshot, ignoredFolder }, gate) =>
      host.hasChanged(gate.entry(subvolume), gate.entry(snapshot), ignoredFolder),
    space: ({ directory, qgroup }, gate) => {
      gate.folder(directory);
      return host.space(directory, qgroup);
    },
    estimate: async (request, gate) => host.estimate(await readable(request, gate), signal),
    repairs: (request, gate) => host.repairs(gatedStream(request, gate)),
    flagged: ({ snapshot, since }, gate) => host.flagged(gate.entry(snapshot), since, signal),
    scrub: ({ subvolumes }, gate) => gate.each(subvolumes, host.scrubber(signal)),
    statIn: ({ subvolumes, subpath }, gate) =>
      gate.each(subvolumes, async (path) => (await host.statIn([path], subpath))[0]),
    examine: async ({ subvolume, places, wanted }, gate) => {
      await may.checkOpening(subvolume, gate.entry(subvolume));
      const found = await host.examine(gate.entry(subvolume), places, wanted, signal);
      return found.map((facts) => facts && { ...facts, data: facts.data?.toString('base64') });
    },
    search: ({ subvolumes, query }, gate) =>
      withCleanup((cleanup) => gate.each(subvolumes, host.searcher(query, cleanup, signal))),
    readFiles: ({ paths }, gate) => gate.each(paths, async (path) => (await host.readFiles([path]))[0]),
    listFiles: ({ directory }, gate) => host.listFiles(gate.folder(directory)),
    writeFile: async ({ path, text, unflushed }, gate) => {
      may.checkWrite(path, gate.entry(path));
      await may.checkRecord(path, gate.entry(path));
      return host.writeFile(gate.entry(path, true), text, unflushed);
    },
    removeFiles: ({ paths, unflushed }, gate) => {
      for (const path of paths) may.checkRemove(path, gate.entry(path));
      return host.removeFiles(
        paths.map((path) => gate.entry(path)),
        unflushed,
      );
    },
    prepareFolder: async ({ directory }, gate) => {
      await replacePlaceholder(gate.entry(directory));
      return host.prepareFolder(gate.folder(directory, true));
    },
    sweep: ({ directory }, gate) => host.sweep(gate.folder(directory)),
    lock: async ({ path }, gate) => {
      may.checkLock(path);
      if (locks.size >= MAX_LOCKS) throw forbidden(`hold more than ${MAX_LOCKS} locks`);
      const lock = await host.tryLock(gate.entry(path));
      if (lock) locks.set(path, lock);
      return lock !== undefined;
    },
    unlock: async ({ path }) => {
      await locks.get(path)?.release();
      locks.delete(path);
    },
    snapshot: ({ source, path, keepIdentity }, gate) =>
      host.snapshot(gate.entry(source), gate.entry(path), keepIdentity),
    deleteSubvolume: async ({ path, makeWritable }, gate) => {
      await may.checkDelete(path, gate.entry(path));
      return host.deleteSubvolume(gate.entry(path), makeWritable && options.root === undefined);
    },
    awaitDeletions: ({ directory }, gate) => host.awaitDeletions(gate.folder(directory), signal),
    send: async (request, gate) => {
      // The limit is on the wire, after compression.
      const unlimited = { ...(await readable(request, gate)), link: { ...request.link, bytesPerSecond: undefined } };
      await moveStream(
        () => host.send(unlimited, signal),
        async () => wireSink(request),
        signal,
      );
    },
    receive: async (request, gate) => {
      const directory = gate.folder(request.directory);
      const within = (name: string, create = false): string => gate.entry(join(request.directory, name), create);
      const name = request.name.includes('/') ? within(request.name, true) : request.name;
      if (request.replace) await may.checkDelete(join(request.directory, request.name), within(request.name));
      const gated = { ...request, directory, name, parents: request.parents.map((parent) => within(parent)) };
      const source: SourceLeg = {
        spec: { fd: INPUT, framed: true, verify: request.verify, timeoutMs: stallMs(request.link) },
        finish: async () => {},
      };
      return moveStream(
        async () => source,
        () => openLocalSink(gated, undefined),
        signal,
      );
    },
  };
}

/** The reply to one message. Throws only when the link is lost. */
function makeResponder(options: ServeOptions, signal: AbortSignal): (json: string) => Promise<Buffer | undefined> {
  const handlers = makeHandlers(options, signal);
  const may = new Permissions(options);
  return (json) =>
    withCleanup(async (cleanup) => {
      const gate = options.root === undefined ? OPEN_GATE : new RootGate(options.root, cleanup);
      let op = '';
      try {
        const request = checked(REQUEST, decodeMessage(json), 'the request');
        op = request.op;
        // It was meant for a send that has ended meanwhile.
        if (op === 'stop') return undefined;
        if (request.version !== PROTOCOL_VERSION || !Object.hasOwn(OPERATIONS, op)) {
          throw new SnapferryError('UNSUPPORTED', `there is no request ${quote(op)} in protocol ${request.version}`);
        }
        const name = op as OperationName;
        may.checkOperation(name);
        const args = checked(OPERATIONS[name].args, request.args ?? {}, `the request ${op}`);
        return encodeMessage({ result: await handlers[name](args as never, gate) });
      } catch (thrown) {
        const { code, message, hint, errno } = asError(thrown);
        // Ending lets the locks go, which the client needs for its next attempt.
        if (code === 'LINK_LOST') throw thrown;
        const reply = encodeMessage({ error: { code, message: gate.reveal(message), hint, errno } });
        // The client of a send waits for the stream's last frame before it looks for a reply.
        return op === 'send' ? Buffer.concat([frame('A', 'see the reply'), reply]) : reply;
      }
    });
}

/** Serves one client on stdin and stdout until it hangs up. */
export async function serve(options: ServeOptions, signal: AbortSignal): Promise<void> {
  const respond = makeResponder(options, signal);
  setNonBlocking(OUTPUT);
  await writeAll(OUTPUT, Buffer.concat([Buffer.from(GREETING), encodeMessage({ versions: [PROTOCOL_VERSION] })]));
  for (;;) {
    const json = await readMessage(INPUT, REQUEST_LIMIT, { signal, timeoutMs: IDLE_LIMIT_MS });
    if (json === undefined) return;
    const reply = await respond(json);
    // A stream may have stopped inside a frame. Hanging up tells the client to keep what has arrived.
    throwIfAborted(signal);
    if (reply) await writeAll(OUTPUT, reply, { signal, timeoutMs: IDLE_LIMIT_MS });
  }
}
