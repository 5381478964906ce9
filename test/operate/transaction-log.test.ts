import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { withoutCredentials } from '../../src/base/secrets.js';
import { json, snapferry, succeed } from '../support/cli.js';
import { makePair, scratch } from '../support/disk.js';
import { volume, writeConfig } from '../support/setups.js';
import { ROOT } from '../support/shell.js';

const FIXTURE = readFileSync(`${ROOT}/test/fixtures/v1/state/transactions.jsonl`, 'utf8');
const parse = (text: string) =>
  text
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));

test('version 1 is read, and is what a run appends, also after a torn line', async () => {
  const { home, dest } = makePair();
  const log = `${scratch()}/log`;
  const earlier = `${FIXTURE}{"version":2,"timestamp":"2030-01-01","action":"run","status":"new"}\n{"version":1,"times`;
  writeFileSync(log, earlier);
  const config = writeConfig(`[global]\ntransaction_log = "${log}"\n${volume(home, [dest, `${dest}/no/where`])}`);
  const status = await succeed('status', '-t', '-c', config);
  expect(status.transactions).toEqual(parse(FIXTURE));
  expect(status.last_run.status).toBe('partial');

  await succeed(home, dest);
  await json('run', '--dry-run', '-c', config);
  const { transfers } = await json('run', '-n', 1, '-c', config);
  const written = parse(readFileSync(log, 'utf8').slice(earlier.length + 1));
  const shape = (line) => [line.version, line.action, line.status, Object.keys(line)];
  expect(written.map(shape)).toEqual(parse(FIXTURE).map(shape));
  expect(written[1]).toMatchObject({
    destination: dest,
    snapshot: transfers[0].snapshot,
    size_bytes: transfers[0].stream_bytes,
  });
  expect((await snapferry('status', '-t', '-n', 2, '-c', config)).stdout).toMatch(
    /Transactions:\n.* error +failed.*\n.* run +partial\n$/,
  );
});

test('a log that cannot be written is a warning', async () => {
  const { home } = makePair();
  const { warnings } = await succeed(
    'run',
    '-c',
    writeConfig(`[global]\ntransaction_log = "${home}"\n${volume(home, [])}`),
  );
  expect(warnings).toEqual([expect.stringContaining('cannot write the transaction log')]);
});

test.each([
  ['shell://curl -T - https://me:hunter2@example.org/x', 'shell://curl -T - https://me:***@example.org/x'],
  ['rclone::s3,secret_access_key=abc/1,region=eu:bucket', 'rclone::s3,secret_access_key=***,region=eu:bucket'],
  ["shell://API_TOKEN='a b' upload", 'shell://API_TOKEN=*** upload'],
  ['ssh://root@nas:22/backups/a@b', 'ssh://root@nas:22/backups/a@b'],
])('the target %s is recorded as %s', (target, recorded) => {
  expect(withoutCredentials(target)).toBe(recorded);
});
