import { expect, test } from 'vitest';
import { json, succeed } from '../../support/cli.js';
import { shown, visible } from '../../support/disk.js';
import { noise, subvolume } from '../../support/pasts.js';
import { makeNas, P, servedAs } from '../../support/server/nas.js';
import { request, talk } from '../../support/server/talk.js';
import { sh } from '../../support/shell.js';

function withQuotas(limit = '200M') {
  const made = makeNas();
  const { path } = made.nas;
  sh`btrfs quota enable ${path}; for id in 1/100 1/200; do btrfs qgroup create $id ${path}; btrfs qgroup limit ${limit} $id ${path}; done`;
  const qgroupOf = (subvolume: string): string =>
    sh`btrfs qgroup show -p ${path} | awk -v id=0/${shown(subvolume, 'Subvolume ID')} '$1 == id { print $4 }'`;
  return { ...made, qgroupOf };
}

test("all that a client makes joins the server's qgroup, whichever it asks for, and its limit holds", async () => {
  const { home, store, push, qgroupOf } = withQuotas('150M');
  const server = await servedAs(store, '--qgroup 1/100');
  await push(1, server);
  expect((await push(1, '--qgroup', '1/200', server)).warnings.join()).toContain('in the qgroup 1/100');
  await talk(
    ['--root', store, '--qgroup', '1/100'],
    [request('snapshot', { source: `${store}/${visible(store)[0]}`, path: `${store}/own`, keepIdentity: false })],
  );
  expect(visible(store).map((name) => qgroupOf(`${store}/${name}`))).toEqual(['1/100', '1/100', '1/100']);
  noise(`${home}/large`, '160M');
  for (const flags of [[], ['--no-check-space']])
    expect((await json(flags, '--latest-only', P, home, server)).error.code).toBe('QUOTA_EXCEEDED');
  expect(visible(store)).toHaveLength(3);
});

test("a server's policy makes room within the quota for the push that needs it", async () => {
  const { home, store, push } = withQuotas('190M');
  noise(`${home}/large`, '50M');
  await push(1, '--qgroup', '1/100', store);
  sh`rm ${home}/large`;
  await push(1, '--qgroup', '1/100', store);
  noise(`${home}/large`, '60M');
  await push(1, await servedAs(store, '--append-only --qgroup 1/100 --keep-backups keep=1'));
  expect(visible(store)).toHaveLength(1);
});

test('a confined client may name only a qgroup that its folder or its backups are in already', async () => {
  const { home, nas, store, push, qgroupOf } = withQuotas();
  const server = await servedAs(store, '');
  await push(1, '--qgroup', '1/100', store);
  sh`btrfs -q subvolume create -i 1/200 ${nas.path}/other`;
  for (const flags of [[], ['--no-check-space']])
    expect((await json(flags, '--qgroup', '1/200', P, home, server)).error).toMatchObject({
      code: 'FORBIDDEN',
      hint: expect.stringContaining('snapferry serve'),
    });
  await succeed('-S', '--qgroup', '1/100', P, home, server);
  expect(visible(store).map((name) => qgroupOf(`${store}/${name}`))).toEqual(['1/100', '1/100', '1/100']);
});

test('a qgroup that does not exist stops the push, and does not mean that there is no limit', async () => {
  const { home, store } = makeNas();
  const { error } = await json('--no-check-space', P, home, await servedAs(store, '--qgroup 1/100'));
  expect([error.message, visible(store)]).toEqual([expect.stringContaining('no qgroup 1/100'), []]);
});

test('a client cannot get round its quota with files beside its backups', async () => {
  const { store } = withQuotas('10M');
  const text = 'x'.repeat(7 * 2 ** 20);
  const write = async (...names: string[]) =>
    (
      await talk(
        ['--root', store, '--qgroup', '1/100'],
        names.map((name) => request('writeFile', { path: `${store}/${name}/.snapferry/a.json`, text })),
      )
    ).replies.map(({ error }) => error?.code);
  subvolume(`${store}/live`);
  expect([await write('one', 'live'), await write('three', 'four')]).toEqual([
    [undefined, undefined],
    [undefined, 'QUOTA_EXCEEDED'],
  ]);
});
