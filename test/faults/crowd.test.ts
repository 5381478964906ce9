import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { json, startSnapferry, succeed } from '../support/cli.js';
import { makeDisk, onCleanup, scratch, subvolumesOn, visible } from '../support/disk.js';
import { subvolume } from '../support/pasts.js';
import { nestedIn, outerIn, P, restoredVersions } from '../support/server/nas.js';
import { sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { expectBackupOf } from '../support/tree.js';
import { IS_LONG, randomFrom, seeds } from './campaign.js';

const CLIENTS = 10;
const ROUNDS = IS_LONG ? 30 : 3;
/** A second run may meet the lock of one that was killed, or a prune a backup that is being copied. */
const EXCUSED = /another run is using|cannot delete the subvolume .*not permitted/;

test('ten clients push at once while the server prunes, copies and verifies, with kills among them', {
  timeout: 120_000 * ROUNDS,
}, async () => {
  const [pool, nas, off] = [makeDisk({ size: '4G' }), makeDisk({ size: '4G' }), makeDisk({ size: '4G' })];
  const server = await startSshd(scratch(), onCleanup);
  const chance = randomFrom(seeds(1)[0]);
  const clients = Array.from({ length: CLIENTS }, (_, index) => {
    const [home, store, key] = [`${pool.path}/${index}`, `${nas.path}/${index}`, `${server.directory}/key${index}`];
    subvolume(home, `${home}/inner`);
    sh`mkdir ${store}; ssh-keygen -q -t ed25519 -N '' -f ${key}
      echo "restrict,command=\"snapferry serve --root "${store}" --append-only --keep-backups keep=2\" $(cat ${key}.pub)" >> ${server.directory}/authorized`;
    const args = ['--wait', '--recursive', P, '--ssh-key', key, server.flags.slice(2), home, server.url(store)];
    const change = (round: number): void => {
      for (const each of [home, `${home}/inner`]) writeFileSync(`${each}/version`, `${round}`);
      sh`head -c 2M /dev/urandom > ${home}/noise`;
    };
    return { home, store, args, change };
  });

  const faults: string[] = [];
  let kills = 0;
  /** Runs a command, and kills some. A client's kill may hit its server instead. */
  const attempt = async (args, servedAt?: string): Promise<void> => {
    const run = startSnapferry('--json', args);
    const isStruck =
      chance() < 0.35 && (await Promise.race([run.finished, sleep(300 + chance() * 5000, true)])) === true;
    const [victim] =
      isStruck && servedAt && chance() < 0.5
        ? sh`pgrep -f ${`^\\S*node .* serve --root ${servedAt} `} || :`.split('\n')
        : [];
    if (victim) sh`kill -9 ${victim} || :`;
    else if (isStruck) run.child.kill('SIGKILL');
    kills += Number(isStruck);
    const { status, stdout } = await run.finished;
    if (status === 0 || isStruck) return;
    const { errors, error } = JSON.parse(stdout);
    faults.push(...(errors ?? [error]).map(({ message }) => message).filter((message) => !EXCUSED.test(message)));
  };

  await succeed(clients[0].args);
  let isBusy = true;
  const chores = [
    ['copy', nas.path, off.path],
    ['verify', nas.path],
    ['prune', '-n', 1, nas.path],
  ].map(async (args) => {
    while (isBusy) await attempt(args);
  });
  await Promise.all(
    clients.map(async ({ store, args, change }) => {
      for (let round = 1; round <= ROUNDS; round++) {
        change(round);
        await attempt(args, store);
      }
    }),
  );
  isBusy = false;
  await Promise.all(chores);
  if (IS_LONG) console.log(`${ROUNDS * CLIENTS} pushes, and ${kills} kills`);
  expect([faults, kills > 0]).toEqual([[], true]);

  await Promise.all(
    clients.map(async ({ store, args, change }) => {
      const hadBackups = outerIn(store).length > 0;
      change(0);
      const { transfers } = await succeed(args);
      if (hadBackups)
        expect(transfers.filter(({ snapshot, parent }) => !parent && snapshot.startsWith('home-'))).toEqual([]);
    }),
  );
  await succeed('copy', '--wait', nas.path, off.path);
  const { retention } = await succeed('prune', '--wait', '-n', 1, nas.path);
  expect(retention.filter(({ action, reasons }) => action === 'keep' && !reasons.includes('the newest'))).toEqual([]);
  for (const [index, { home, store }] of clients.entries()) {
    const copy = `${off.path}/${index}`;
    expect([outerIn(store).length, nestedIn(store).length]).toEqual([1, 1]);
    for (const name of visible(copy)) expectBackupOf(`${copy}/${name}`, `${home}/.snapshots/${name}`);
    expect(await restoredVersions(copy, pool)).toBe('0 0');
  }
  for (const { path } of [nas, off]) {
    expect((await json('verify', path)).error).toBeUndefined();
    expect(subvolumesOn(path).filter((each) => each.includes('.snapferry'))).toEqual([]);
  }
  expect((await succeed('status', '--max-age', '1h', '--max-unverified', '1h', nas.path)).stores).toHaveLength(CLIENTS);
});
