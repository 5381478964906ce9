import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { COMMAND } from '../support/streams.js';
import { bytesOf, type Frame } from './frames.js';
import type { Machine } from './machine.js';
import { startServer, type Turn } from './relay.js';
import { expectNoneLost, RECORDED, shapeOf } from './releases.js';

const STREAM_HEADER_BYTES = 17;
const COMMAND_HEADER_BYTES = 10;

export const turnsOf = (release: string): Turn[] =>
  readFileSync(`${RECORDED}/${release}/serve.jsonl`, 'utf8')
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));

export function exchangesOf(turns: Turn[]) {
  const asked = new Map();
  return turns.flatMap(({ session, from, message }) => {
    if (message && from === 'client') asked.set(session, message);
    return message && from === 'server' && asked.has(session) ? { request: asked.get(session), reply: message } : [];
  });
}

/** Any release can receive a stream that btrfs-progs reads and that has only the kernel's commands. */
function expectPlainStream(frames: Frame[]): void {
  const pieces = frames.map(({ type, payload }) => {
    const bytes = Buffer.from(payload, 'base64');
    return type === 'Z' ? execFileSync('zstd', ['-dc'], { input: bytes }) : bytes;
  });
  const stream = Buffer.concat(pieces);
  // The dump below passes over a command that it does not know.
  for (let at = STREAM_HEADER_BYTES; at < stream.length; at += COMMAND_HEADER_BYTES + stream.readUInt32LE(at))
    expect(stream.readUInt16LE(at + 4), 'the type of a command').toBeLessThanOrEqual(COMMAND.encodedWrite);
  const dump = execFileSync('btrfs', ['receive', '--dump'], { input: stream, encoding: 'utf8' });
  expect(dump).toMatch(/^(subvol|snapshot) /);
}

/** Says what the recorded client said. Each reply must have all that the recorded one had. */
export async function playClient(turns: Turn[], machine: Machine): Promise<void> {
  const sessions = new Map();
  for (const turn of turns) {
    if ('starts' in turn) sessions.set(turn.session, startServer(machine, turn.starts));
    const session = sessions.get(turn.session);
    if (turn.ends) {
      session.input.end();
      expect(await session.ended).toEqual([0, null]);
    } else if (turn.from === 'client') {
      session.op = turn.message?.op ?? session.op;
      session.input.write(bytesOf(turn));
    } else if (turn.message) {
      const stream = [];
      let { value: frame } = await session.frames.next();
      for (; frame.type !== 'M'; frame = (await session.frames.next()).value)
        if (frame.type !== 'K') stream.push(frame);
      expect(frame.message.error?.code, JSON.stringify(frame.message)).toBe(turn.message.error?.code);
      expectNoneLost(shapeOf(turn.message), shapeOf(frame.message), `the reply to ${session.op}`);
      if (turn.message.versions) expect(frame.message.versions).toEqual(expect.arrayContaining(turn.message.versions));
      if (session.op === 'send') expectPlainStream(stream);
    }
  }
}

function withOnly(known: Set<string>, value, path = '') {
  if (Array.isArray(value)) return value.map((each) => withOnly(known, each, `${path}[]`));
  if (value === null || typeof value !== 'object') return value;
  const kept = Object.entries(value).filter(([key]) => known.has(`${path}.${key}`));
  return Object.fromEntries(kept.map(([key, each]) => [key, withOnly(known, each, `${path}.${key}`)]));
}

/**
 * Makes today's server speak as the recorded one: it lacks the requests, and drops the keys, that the recording does not
 * have. A request must have each key that all recorded ones of its kind have.
 */
export function speakingOnly(exchanges: ReturnType<typeof exchangesOf>) {
  return (message, from, op) => {
    const shapes = exchanges
      .filter(({ request }) => request.op === op)
      .map(({ request, reply }) => shapeOf(from === 'client' ? request : reply));
    if (from === 'server')
      return shapes.length === 0 || message.error ? message : withOnly(new Set(shapes.flat()), message);
    if (shapes.length === 0) return op === 'stop' ? message : { ...message, op: `${op}, which came later` };
    const needed = shapes[0].filter((line) => !line.includes('[]') && shapes.every((shape) => shape.includes(line)));
    const present = shapeOf(message);
    const lacking = needed.filter((line) => !present.includes(line));
    expect.soft([message.version, lacking], `the request ${op}`).toEqual([1, []]);
    return withOnly(new Set(shapes.flat()), message);
  };
}
