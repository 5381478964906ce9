import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: [process.env.SNAPFERRY_RELEASE ? 'test/promises/record.ts' : 'test/**/*.test.ts'],
    setupFiles: ['test/support/worker-setup.ts'],
    testTimeout: 180_000,
    hookTimeout: 180_000,
    // The tests mostly wait for child processes and disks.
    maxWorkers: 4,
    env: { TZ: 'Europe/Berlin' },
  },
});
