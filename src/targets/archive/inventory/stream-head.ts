import { closeSync, openSync, readFileSync } from 'node:fs';
import { SnapferryError } from '../../../base/errors.js';
import { copyBytes } from '../../../native/recovery.js';
import { memoryFile } from '../../../native/system.js';
import { transfer } from '../../../native/transfer.js';
import type { ArchiveStream } from '../download.js';

/** What the first command of a send stream says. */
export interface StreamHead {
  version: number;
  uuid: string;
  ctransid: bigint;
  parentUuid: string | undefined;
}

const MAGIC = 'btrfs-stream\0';
const FIRST_COMMAND = MAGIC.length + 4;
const FIRST_ATTRIBUTE = FIRST_COMMAND + 10;
const [SUBVOL, SNAPSHOT] = [1, 2];
const [UUID, CTRANSID, CLONE_UUID] = [1, 2, 20];
/** The first command holds one path, and little else. */
const HEAD_BYTES = 8192;

const uuidText = (bytes: Buffer): string => bytes.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');

export function parseStreamHead(bytes: Buffer): StreamHead | undefined {
  if (bytes.length < FIRST_ATTRIBUTE || bytes.toString('latin1', 0, MAGIC.length) !== MAGIC) return undefined;
  const end = FIRST_ATTRIBUTE + bytes.readUInt32LE(FIRST_COMMAND);
  if (end > bytes.length) return undefined;
  const values = new Map<number, Buffer>();
  for (let at = FIRST_ATTRIBUTE; at + 4 <= end; at += 4 + bytes.readUInt16LE(at + 2))
    values.set(bytes.readUInt16LE(at), bytes.subarray(at + 4, Math.min(end, at + 4 + bytes.readUInt16LE(at + 2))));
  const [uuid, ctransid, parent] = [UUID, CTRANSID, CLONE_UUID].map((type) => values.get(type));
  const isSound =
    bytes.readUInt16LE(FIRST_COMMAND + 4) === (parent ? SNAPSHOT : SUBVOL) && (parent?.length ?? 16) === 16;
  if (!isSound || uuid?.length !== 16 || ctransid?.length !== 8) return undefined;
  return {
    version: bytes.readUInt32LE(MAGIC.length),
    uuid: uuidText(uuid),
    ctransid: ctransid.readBigUInt64LE(),
    parentUuid: parent && uuidText(parent),
  };
}

/** Reads no more of the stream than that. */
export async function readStreamHead({ spec, finish }: ArchiveStream, signal: AbortSignal): Promise<StreamHead> {
  const to = memoryFile(Buffer.alloc(0));
  const head = await copyBytes({ from: spec.fd, to, limit: HEAD_BYTES }, signal)
    .then(() => parseStreamHead(readFileSync(`/dev/fd/${to}`)))
    .catch(() => undefined)
    .finally(() => closeSync(to));
  const failure = new SnapferryError('DAMAGED', 'it does not begin as a send stream');
  await finish(failure, head !== undefined);
  if (!head) throw failure;
  return head;
}

/** Returns its length. Throws unless each command has its checksum, and the last is the end. */
export async function measureStream({ spec, finish }: ArchiveStream, signal: AbortSignal): Promise<number> {
  const fd = openSync('/dev/null', 'w');
  const { passedBytes, sourceFailure } = await transfer(spec, [{ fd }], { signal }).finally(() => closeSync(fd));
  await finish(sourceFailure, false);
  if (sourceFailure) throw sourceFailure;
  return passedBytes;
}
