import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { afterAll } from 'vitest';

// What runs remember about their targets must stay out of this machine's own state directory.
const directory = mkdtempSync(`${tmpdir()}/snapferry-test-state-`);
process.env.SNAPFERRY_STATE_DIR = directory;
afterAll(() => rmSync(directory, { recursive: true, force: true }));

// vitest 3 fails a run if a worker reads no answer to a report within 60 s, although the report has arrived.
// In a guest, a test can block its worker for longer than that.
const worker = Reflect.get(globalThis, '__vitest_worker__');
const { rpc } = worker;
const onTaskUpdate = (...args) =>
  rpc.onTaskUpdate(...args).catch((error) => {
    if (!error.message.includes('Timeout calling')) throw error;
  });
worker.rpc = new Proxy(rpc, { get: (_, name) => (name === 'onTaskUpdate' ? onTaskUpdate : rpc[name]) });
