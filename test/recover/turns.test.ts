import { expect, test } from 'vitest';
import { json, startSnapferry, succeed } from '../support/cli.js';
import { bytesReadFrom, scratch, visible } from '../support/disk.js';
import { asIf, noise } from '../support/pasts.js';
import { makeNas, servedAs } from '../support/server/nas.js';
import { volume, writeConfig } from '../support/setups.js';
import { sh, until } from '../support/shell.js';
import { ageKeys } from '../support/stores.js';
import { MIB, markedFile, reach, rot } from './rot.js';

/** With no time at all, a turn does the least that it can. */
const turn = (...args) => json('verify', '--max-time', '0', ...args);
const namesOf = ({ backups }): string[] => backups.map(({ name }) => name);
const lastVerifyIn = async (...store): Promise<string | null> =>
  (await json('status', ...store)).stores[0].series[0].last_verify;

test.each(['here', 'append-only', 'btrfs-progs', 'archives', 'full'])(
  '%s: turns cover every backup, and the next round begins with the longest unchecked',
  async (way) => {
    const { store, push } = makeNas();
    const raw = `raw://${scratch()}`;
    const place = {
      'append-only': () => servedAs(store, '--append-only'),
      'btrfs-progs': () => reach(way, store),
      archives: () => [raw],
    }[way];
    const [at, level] = [(await place?.()) ?? [store], way === 'full' ? ['--level', 'full'] : []];
    const to = way === 'archives' ? raw : store;
    await push(2, to);
    const names = (await succeed('list', to)).locations[0].items.map(({ name }) => name);
    const first = await turn(level, at);
    expect([first.status, namesOf(first), first.unchecked, await lastVerifyIn(at)]).toEqual([0, [names[0]], 1, null]);
    expect([namesOf(await turn(level, at)), await lastVerifyIn(at)]).toEqual([[names[1]], expect.any(String)]);
    const [{ snapshot: fresh }] = (await push(1, to)).transfers;
    expect(namesOf(await turn(level, at))).toEqual([fresh]);
    expect(namesOf(await succeed('verify', '--max-time', '1h', level, at))).toEqual(names);
  },
);

test('in a folder, the series that has waited longest goes first, whatever the clock did', async () => {
  const { nas, push } = makeNas();
  await push(
    1,
    ['a', 'b', 'c'].map((name) => `${nas.path}/${name}`),
  );
  await succeed('verify', `${nas.path}/a`);
  await succeed('verify', `${nas.path}/c`, asIf({ clock: '+9d' }));
  const order = [];
  for (const _ of [1, 2, 3, 4]) order.push((await turn(nas.path)).backups.map(({ location }) => location.at(-1)));
  expect(order).toEqual([['b'], ['c'], ['a'], ['b']]);
});

test('a backup that is larger than a turn is read in several, shared data only once, and damage at its end is found', async () => {
  const { home, nas, store, push } = makeNas();
  sh`cd ${home}; for n in $(seq 20); do head -c 8M /dev/urandom > $n; done`;
  await push(2);
  const turns = async (): Promise<[number, string[], number][]> => {
    const seen = [];
    for (let report = { unchecked: 1 }; report.unchecked > 0 && seen.length < 9; ) {
      const before = bytesReadFrom(nas.path);
      report = await turn(store);
      seen.push([Math.round((bytesReadFrom(nas.path) - before) / (32 * MIB)), namesOf(report), report.status]);
    }
    return seen;
  };
  const [first, second] = visible(store);
  expect(await turns()).toEqual([
    [2, [], 0],
    [2, [], 0],
    [1, [first], 0],
    [0, [second], 0],
  ]);
  markedFile(`${home}/zz`, 'ROTTEN');
  const [{ snapshot: third }] = (await push()).transfers;
  rot(nas, 'ROTTEN');
  expect((await turns()).map(([, names, status]) => [...names, status])).toEqual([
    [0],
    [0],
    [third, 5],
    [0],
    [0],
    [first, 0],
    [second, 0],
  ]);
  expect((await json('status', store)).error.code).toBe('DAMAGED');
});

test("a full verify from the config file has the target's key", async () => {
  const { home } = makeNas();
  const keys = ageKeys();
  const config = writeConfig(
    volume(home, [
      `path = "raw://${scratch()}"\nage_recipient = "${keys.write[1]}"\nage_identity = "${keys.identity}"`,
    ]),
  );
  await succeed('run', '-c', config);
  expect((await succeed('verify', '--level', 'full', '--scratch', home, '-c', config)).backups).toMatchObject([
    { compared: true },
  ]);
});

test('an archive is read part by part', async () => {
  const { home, push } = makeNas();
  const files = scratch();
  noise(`${home}/large`, '150K');
  await push(1, '--part-size', '64K', `raw://${files}`);
  sh`printf '!' | dd of=$(echo ${files}/*.0003) bs=1 seek=40 conv=notrunc status=none`;
  const statuses = [];
  for (const _ of [1, 2, 3]) statuses.push((await turn(`raw://${files}`)).status);
  expect(statuses).toEqual([0, 0, 5]);
});

test.each(['stream', 'full'])(
  'a backup that is pruned during a verify of level %s is neither damaged nor a failure',
  async (level) => {
    const { home, nas, store, push } = makeNas();
    noise(`${home}/large`, '200M');
    await push(3);
    nas.unmount();
    nas.mount();
    const before = bytesReadFrom(nas.path);
    const verify = startSnapferry('verify', '--level', level, store);
    await until(() => bytesReadFrom(nas.path) > before + 8 * MIB);
    verify.child.kill('SIGSTOP');
    await succeed('prune', '-n', 1, store);
    verify.child.kill('SIGCONT');
    expect(await verify.finished).toMatchObject({ status: 0, stdout: expect.stringContaining(visible(store)[0]) });
  },
);
