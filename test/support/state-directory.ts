import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { afterAll, beforeEach } from 'vitest';

// What runs remember about their targets must stay out of this machine's own state directory.
const directory = mkdtempSync(`${tmpdir()}/snapferry-test-state-`);
process.env.SNAPFERRY_STATE_DIR = directory;
afterAll(() => rmSync(directory, { recursive: true, force: true }));

// vitest gives up on a report that its worker has no answer to within 60 s. A test can block the worker for longer than
// that in a guest, so each starts only when the answers are in.
beforeEach(async () => {
  await Reflect.get(globalThis, '__vitest_worker__').rpc.onTaskUpdate([], []);
});
