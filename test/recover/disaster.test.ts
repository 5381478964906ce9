import { expect, test } from 'vitest';
import { succeed } from '../support/cli.js';
import { makeDisk, makePair, onCleanup, scratch, shown, subvolumesOn } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';
import { ageKeys, gpgKeys, startRcloneServer } from '../support/stores.js';
import { expectManifest, manifest, mutate } from '../support/tree.js';

const overSsh =
  (options, scheme = 'ssh') =>
  async (dest) => {
    const server = await startSshd(scratch(), onCleanup, options);
    return { location: server.url(dest).replace('ssh', scheme), write: server.flags, read: server.flags };
  };

const KINDS = {
  'a local disk': async (dest) => ({ location: dest }),
  'ssh under serve': overSsh({ serve: true }),
  'ssh with only btrfs-progs': overSsh({ serve: false }),
  'raw files with age, in parts': async () => {
    const { write, read } = ageKeys();
    return { location: `raw://${scratch()}/archive`, write: [...write, '--part-size', '300K'], read };
  },
  'raw files with xz and gpg': async () => {
    const { write, env } = gpgKeys();
    return { location: `raw://${scratch()}`, write: [...write, '--compress', 'xz'], env };
  },
  'raw files over ssh': () => overSsh({ serve: false }, 'raw+ssh')(`${scratch()}/it's $here`),
  rclone: async () => ({ location: 'rclone:store:a folder', ...(await startRcloneServer(scratch())) }),
};

test.each(Object.keys(KINDS))('with the source disk destroyed, everything comes back from %s', async (kind) => {
  const { home, folder, sourceDisk, dest } = makePair({ source: { options: 'compress=zstd' } });
  const { location, write = [], read = [], env = {} } = await KINDS[kind](dest);
  const exact = kind.includes('btrfs-progs') ? ['--no-holes'] : [];
  const history = [];
  sh`cd ${home}; mkdir .flagged; head -c 99K /dev/urandom > .flagged/file; chattr +id .flagged/file`;
  for (let round = 0; round < (kind === 'rclone' ? 2 : 3); round++) {
    mutate(home, `${kind} ${round}`, 120, '--no-preallocation');
    const [{ snapshot }] = (await succeed(write, home, location, { env })).transfers;
    history.push({ snapshot, tree: manifest(`${folder}/${snapshot}`, ...exact) });
  }
  expect(
    (await succeed('verify', '--level', 'full', read, location, { env })).backups.map(({ compared }) => compared),
  ).toEqual(history.map(() => true));
  sourceDisk.unmount();
  sh`rm ${sourceDisk.image}`;

  const fresh = makeDisk().path;
  await succeed('restore', read, location, `${fresh}/home`, { env });
  expectManifest(`${fresh}/home`, history.at(-1).tree, ...exact);
  expect([shown(`${fresh}/home`, 'Flags'), shown(`${fresh}/home`, 'Received UUID')]).toEqual(['-', '-']);
  expect(sh`lsattr ${fresh}/home/.flagged/file`).toMatch(/^-+i-d-+m?-* /);

  sh`echo new > ${fresh}/home/after`;
  const [next] = (await succeed('--adopt', write, `${fresh}/home`, location, { env })).transfers;
  expect(next.parent).not.toBeNull();
  expect(next.stream_bytes).toBeLessThan(10_000);
  expect(subvolumesOn(fresh)).toHaveLength(2);

  const file = `${scratch()}/file`;
  await succeed('restore', read, '--snapshot', history[0].snapshot, '--path', '/.flagged/file', location, file, {
    env,
  });
  sh`cmp ${file} ${fresh}/home/.flagged/file`;
  expect((await succeed('list', read, '--path', 'after', location, { env })).versions).toMatchObject([
    { size_bytes: 4, backups: [next.snapshot] },
  ]);
});
