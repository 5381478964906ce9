import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { bytesOf, framesFrom, GREETING } from '../promises/frames.js';
import { makePair, onCleanup, shown, snapshot, visible } from '../support/disk.js';
import { request } from '../support/server/talk.js';
import { BIN, command, sh, until } from '../support/shell.js';
import { expectBackupOf } from '../support/tree.js';

const TICKET = 'ab'.repeat(16);
const TURN = 64 * 1024;
const frame = (type: string, payload = Buffer.alloc(0)) => bytesOf({ type, payload: payload.toString('base64') });

/** A server on pipes, as sshd starts it. */
async function session(...flags: string[]) {
  const serve = command`exec ${process.execPath} ${BIN} serve ${flags} < <(exec cat) > >(exec cat)`;
  const child = spawn('bash', ['-c', serve], { stdio: ['pipe', 'pipe', 'ignore'] });
  const ended = once(child, 'exit');
  child.stdin.on('error', () => {});
  onCleanup(() => {
    child.stdin.end();
    child.kill();
    return ended;
  });
  const frames = framesFrom(child.stdout, GREETING);
  const reply = async () => (await frames.next()).value?.message;
  await reply();
  const write = (...parts: Buffer[]) => void child.stdin.write(Buffer.concat(parts));
  const ask = (op, args) => {
    write(request(op, args));
    return reply();
  };
  return { write, reply, ask, ended };
}

/** A confined client's receive that has begun, and waits for the rest of its stream. */
async function pushUnderWay() {
  const { home, folder, dest } = makePair();
  sh`mkdir ${dest} ${dest}-other; head -c 300K /dev/urandom > ${home}/file`;
  const taken = snapshot(home, `${folder}/one`);
  const stream = execFileSync('btrfs', ['-q', 'send', taken]);
  const first = await session('--root', dest);
  const link = { compress: false, stallSeconds: 60 };
  const args = { directory: dest, name: 'one', uuid: shown(taken, 'UUID'), parents: [], skipXattrs: [], link };
  first.write(request('receive', { ...args, ticket: TICKET }), frame('D', stream.subarray(0, TURN)));
  await until(() => existsSync(`${dest}/.snapferry`) && sh`ls -A ${dest}/.snapferry`.includes('unfinished'));
  return { dest, taken, first, rest: stream.subarray(TURN) };
}

test('a channel takes every other turn of its transfer, and is a session again afterwards', async () => {
  const { dest, taken, first, rest } = await pushUnderWay();
  const second = await session('--root', dest);
  expect(await second.ask('join', { ticket: TICKET, id: 7 })).toEqual({ result: true });
  first.write(frame('W', Buffer.from([7, 0, 0, 0])));
  const turns = Math.ceil(rest.length / TURN);
  for (let turn = 0; turn < turns; turn++) {
    const end = turn === turns - 1 ? [frame('E')] : [];
    [first, second][turn % 2].write(frame('D', rest.subarray(turn * TURN, (turn + 1) * TURN)), ...end);
  }
  expect((await first.reply()).error).toBeUndefined();
  expectBackupOf(`${dest}/one`, taken);
  expect(await second.ask('listFiles', { directory: dest })).toEqual({ result: ['.snapferry', 'one'] });
});

test('no other client can join, not even with the ticket', async () => {
  const { dest } = await pushUnderWay();
  const tries = [
    [['--root', `${dest}-other`], TICKET],
    [['--root', `${dest}/..`], TICKET],
    [[], TICKET],
    [['--root', dest, '--read-only'], TICKET],
    [['--root', dest, '--append-only'], TICKET],
    [['--root', dest], 'cd'.repeat(16)],
  ];
  for (const [flags, ticket] of tries)
    expect(await (await session(...flags)).ask('join', { ticket, id: 0 }), String(flags)).toEqual({ result: false });
});

test('what a failed transfer has left in a channel is not read as requests', async () => {
  const { dest, first } = await pushUnderWay();
  const second = await session('--root', dest);
  expect(await second.ask('join', { ticket: TICKET, id: 0 })).toEqual({ result: true });
  second.write(request('prepareFolder', { directory: `${dest}/from-a-file` }));
  first.write(frame('A', Buffer.from('the disk has failed')));
  expect((await first.reply()).error.code).toBe('SEND_FAILED');
  await second.ended;
  expect(visible(dest)).toEqual([]);
});
