import { expect } from 'vitest';
import { decodeMessage, encodeMessage } from '../../../src/hosts/serve/messages.js';
import { GREETING } from '../../../src/hosts/serve/protocol.js';
import { BIN, start } from '../shell.js';

export const request = (op, args) => encodeMessage({ version: 1, op, args });

/** Gives a server all of `input`, and returns its replies. */
export async function talk(flags, input: Buffer[], under: string[] = []) {
  const [program, ...words] = [...under, process.execPath, BIN, 'serve', ...flags];
  const { child, finished } = start(program, words, { input: Buffer.concat(input) });
  let output = '';
  child.stdout.setEncoding('latin1').on('data', (text) => {
    output += text;
  });
  const { status, stderr } = await finished;
  const bytes = Buffer.from(output, 'latin1');
  const replies = [];
  for (let at = GREETING.length; at < bytes.length; at += 5 + bytes.readUInt32LE(at + 1)) {
    expect('MA', 'no stream data may be sent').toContain(output[at]);
    if (output[at] === 'M')
      replies.push(decodeMessage(bytes.subarray(at + 5, at + 5 + bytes.readUInt32LE(at + 1)).toString()));
  }
  return { status, stderr, replies: replies.slice(1) };
}

export async function expectForbidden(flags, requests) {
  const { replies } = await talk(
    flags,
    requests.map(([op, args]) => request(op, args)),
  );
  expect(replies.map(({ error }, index) => [requests[index], error?.code])).toEqual(
    requests.map((each) => [each, 'FORBIDDEN']),
  );
}
