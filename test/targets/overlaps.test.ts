import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { makePair, onCleanup, scratch, visible } from '../support/disk.js';
import { command, sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';

/** A store with two archives. `atLook` has the far side run a command after a listing, before the manifests are read. */
async function makeStore() {
  const { home, dest } = makePair();
  const server = await startSshd(scratch(), onCleanup, { serve: false });
  const store = [...server.flags, `raw+${server.url(dest)}`];
  for (const text of ['one', 'two']) {
    writeFileSync(`${home}/greeting`, text);
    await succeed(server.flags, home, store.at(-1));
  }
  const manifests = visible(dest).filter((file) => file.endsWith('.manifest.json'));
  const [older, newer] = manifests
    .map((manifest) => JSON.parse(sh`cat ${dest}/${manifest}`))
    .map(({ name, parent, parts }, index) => ({
      name,
      parent,
      manifest: `${dest}/${manifests[index]}`,
      part: `${dest}/${parts[0].file}`,
    }))
    .sort((one) => (one.parent ? 1 : -1));
  const tally = `${server.directory}/looks`;
  const atLook = (look: number, action: string) => {
    const script = command`if [ "$1" = ${older.manifest} ]; then
        echo >> ${tally}; [ $(wc -l < ${tally}) != ${look} ] || sh -c ${action}
      fi
      exec /bin/cat "$@"`;
    writeFileSync(`${server.directory}/bin/cat`, `#!/bin/sh\n${script}`, { mode: 0o755 });
  };
  const listed = async () => (await succeed('list', store)).locations[0].items;
  return { dest, store, older, newer, atLook, listed, looks: () => Number(sh`wc -l < ${tally}`) };
}

test('a verify finds no damage in an archive whose manifest arrives while the store is read', async () => {
  const { dest, store, older, newer, atLook } = await makeStore();
  sh`mv ${newer.manifest} ${dest}/../waiting`;
  atLook(1, command`mv ${dest}/../waiting ${newer.manifest}`);
  const { backups } = await succeed('verify', store);
  expect(backups).toMatchObject([older, newer].map(({ name }) => ({ name, problems: [] })));
});

test('an archive that is pruned while the store is read is not listed as a damaged one', async () => {
  const { newer, atLook, listed } = await makeStore();
  const [first] = await listed();
  atLook(1, command`rm ${newer.manifest} ${newer.part}`);
  expect(await listed()).toEqual([first]);
});

test('a stray file calls for a second look, and what is pruned during that one is listed as it was', async () => {
  const { dest, newer, atLook, listed, looks } = await makeStore();
  writeFileSync(`${dest}/notes.btrfs-TODO`, '');
  const before = await listed();
  atLook(2, command`rm ${newer.manifest} ${newer.part}`);
  expect([await listed(), looks()]).toEqual([before, 2]);
});

test('a sound store is read once, and a manifest that stays away is damage', async () => {
  const { store, newer, atLook, listed, looks } = await makeStore();
  atLook(0, ':');
  expect([(await listed()).length, looks()]).toEqual([2, 1]);
  sh`rm ${newer.manifest}`;
  const { status, backups } = await json('verify', store);
  expect([status, backups[1].problems]).toMatchObject([5, [{ problem: expect.stringContaining('missing') }]]);
});

test('a damaged manifest is warned of once, although the store is read twice', async () => {
  const { store, newer } = await makeStore();
  writeFileSync(newer.manifest, '{');
  expect((await json('list', store)).stderr.match(/is damaged and is ignored/g)).toHaveLength(1);
});
