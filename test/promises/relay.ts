import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { onCleanup, scratch } from '../support/disk.js';
import { command } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { bytesOf, type Frame, framesFrom, GREETING } from './frames.js';
import type { Machine } from './machine.js';

/** One line of a conversation. A session is one `snapferry serve` process. */
export type Turn = { session: number } & (
  | { starts: string }
  | { ends: true }
  | ({ from: 'client' | 'server' } & Frame)
);

export function startServer(machine: Machine, flags: string) {
  const child = spawn('nsenter', machine.enter(`exec snapferry serve ${flags}`), {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const ended = once(child, 'exit');
  child.stdin.on('error', () => {});
  onCleanup(() => {
    child.kill();
    return ended;
  });
  return { input: child.stdin, frames: framesFrom(child.stdout, GREETING), ended };
}

/**
 * An sshd whose `snapferry serve` runs on `machine`. Every frame is noted in `turns`. `edit` may change a message on its
 * way, given the request that it belongs to.
 */
export async function startRecordingSshd(machine: Machine, edit = (message, _from, _op) => message) {
  const directory = scratch();
  const relay = { ...(await startSshd(directory, onCleanup)), serveFlags: '', turns: [] as Turn[], sessions: [] };
  const listener = createServer({ allowHalfOpen: true }, (client) => {
    const session = relay.sessions.length;
    const server = startServer(machine, relay.serveFlags);
    let op = 'greeting';
    const pass = async (from, frames, onto) => {
      for await (const frame of frames) {
        op = frame.message?.op ?? op;
        relay.turns.push({ session, from, ...frame });
        onto.write(bytesOf(frame.type === 'M' ? { ...frame, message: edit(frame.message, from, op) } : frame));
      }
      if (from === 'client') relay.turns.push({ session, ends: true });
      onto.end();
    };
    relay.turns.push({ session, starts: relay.serveFlags });
    client.write(GREETING);
    relay.sessions.push(
      Promise.all([pass('client', framesFrom(client), server.input), pass('server', server.frames, client)]),
    );
  }).listen(`${directory}/socket`);
  onCleanup(() => listener.close());
  const pipe =
    'process.stdin.pipe(net.connect(process.argv[1]).on("close", () => process.stdin.destroy())).pipe(process.stdout)';
  writeFileSync(
    `${directory}/bin/snapferry`,
    `#!/bin/sh\n${command`exec ${process.execPath} -e ${pipe} ${directory}/socket`}\n`,
  );
  return relay;
}
