import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { afterAll } from 'vitest';

// What runs remember about their targets must stay out of this machine's own state directory.
const directory = mkdtempSync(`${tmpdir()}/snapferry-test-state-`);
process.env.SNAPFERRY_STATE_DIR = directory;
afterAll(() => rmSync(directory, { recursive: true, force: true }));
