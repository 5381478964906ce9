import { readFileSync, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { makePair, mount, scratch, snapshot, visible } from '../support/disk.js';
import { ROOT, sh, start } from '../support/shell.js';
import { expectBackupOf } from '../support/tree.js';

const TIME = '20240101-120000';

test.each([
  ['snapshot', '', []],
  ['.snapshots', '', []],
  ['.btrfs-backup-ng/snapshots', `${hostname()}-`, []],
  ['.snapshots', `${hostname()}-`, []],
  ['../elsewhere', '', ['-f', '../elsewhere']],
])('a series in %s with the prefix %j is carried on', async (folder, prefix, flags) => {
  const { home, dest } = makePair();
  sh`mkdir ${dest}; btrfs -q send ${snapshot(home, `${home}/${folder}/${prefix}${TIME}`)} | btrfs -q receive ${dest}`;
  const { transfers, stderr } = await succeed(
    '-N',
    1,
    '-n',
    1,
    '-s',
    '-w',
    '-l',
    '-P',
    '-v',
    'info',
    flags,
    home,
    dest,
  );
  expect(stderr).toContain('Carrying on');
  expect(transfers).toMatchObject([{ parent: prefix + TIME }]);
  expect([visible(`${home}/${folder}`), visible(dest)]).toEqual([[transfers[0].snapshot], [transfers[0].snapshot]]);
});

test('several tasks with their own options run from one line or one file', async () => {
  const { home, sourceDisk, targetDisk } = makePair();
  const [opt, file] = [`${sourceDisk.path}/opt`, `${scratch()}/tasks`];
  sh`btrfs -q subvolume create ${opt}`;
  await succeed('-p', 'h-', home, `${targetDisk.path}/home:${opt}`, `${targetDisk.path}/opt`, '-p', 'o-');
  writeFileSync(
    file,
    `\uFEFF-p h-\r\n${home}\r\n${targetDisk.path}/home \r\n::\r\n-p o-\r\n-I\r\n${opt}\r\n${targetDisk.path}/opt\r\n`,
  );
  const { transfers } = await succeed(`@${file}`);
  expect(Object.fromEntries(transfers.map(({ snapshot, parent }) => [snapshot[0], parent !== null]))).toEqual({
    h: true,
    o: false,
  });
  expect((await snapferry('-d', '-p', 'h-', home, `${targetDisk.path}/home`)).stderr).toMatch(/^utimes /m);
  expect((await snapferry('-V')).stdout).toMatch(/^\d+\.\d+\.\d+\n$/);
});

test('a failed transfer is listed in .outstanding_transfers, which protects it and can be sent from', async () => {
  const { home, folder, targetDisk, dest } = makePair();
  const P = ['-p', 'home-'];
  const outstanding = () => JSON.parse(readFileSync(`${folder}/.outstanding_transfers`, 'utf8'));
  const [first] = (await succeed(P, home, dest)).transfers;
  const foreign = { [`other-${TIME}`]: { locks: ['/elsewhere'] } };
  writeFileSync(`${folder}/.outstanding_transfers`, JSON.stringify(foreign));
  sh`setfacl -m u:7:r ${home}/greeting`;
  targetDisk.unmount();
  targetDisk.mount('noacl');
  const [failed] = (await json(P, home, dest)).transfers;
  expect(outstanding()).toEqual({
    ...foreign,
    [failed.snapshot]: { locks: [dest] },
    [first.snapshot]: { parent_locks: [dest] },
  });
  await succeed('-N', 1, P, home);
  expect(visible(folder)).toHaveLength(3);

  await succeed('-S', '-T', '--remove-locks', P, home, dest);
  expect(outstanding()).toEqual(foreign);
  await json('-S', P, home, dest);
  targetDisk.unmount();
  targetDisk.mount();
  expect((await succeed('-S', '--locked-dests', P, home)).transfers).toHaveLength(2);
  expect(outstanding()).toEqual(foreign);
});

test('a listed, half-received copy that an older tool left is replaced', async () => {
  const { home, dest } = makePair();
  snapshot(home, `${home}/snapshot/${TIME}`);
  sh`mkdir ${dest}; btrfs -q subvolume create ${dest}/${TIME}`;
  writeFileSync(`${home}/snapshot/.outstanding_transfers`, ' \n');
  expect((await json('-S', home, dest)).error.code).toBe('NAME_TAKEN');
  writeFileSync(`${home}/snapshot/.outstanding_transfers`, JSON.stringify({ [TIME]: { locks: [dest] } }));
  await succeed('-S', '--locked-destinations', home);
  expectBackupOf(`${dest}/${TIME}`, `${home}/snapshot/${TIME}`);
});

test('without root, what the kernel allows is done, and the missing privilege is named', async () => {
  const { home, folder, targetDisk, dest } = makePair({ source: { options: 'user_subvol_rm_allowed' } });
  // The checkout may lie where only root can enter.
  const copy = scratch();
  sh`cd ${ROOT}; cp -r --parents bin dist package.json prebuilds node_modules/node-gyp-build ${copy}
    [ ! -e build/Release/snapferry.node ] || cp --parents build/Release/snapferry.node ${copy}
    chmod -R a+rX ${copy}; chown -R 1234:1234 ${home} ${targetDisk.path}`;
  mount(`${dirname(process.execPath)}/..`, `${copy}/node`, 'bind,ro');
  const asUser = (...args) =>
    start(`${copy}/node/bin/node`, [`${copy}/bin/snapferry.js`, ...args], { uid: 1234, gid: 1234, cwd: '/' }).finished;
  expect(await asUser(home)).toMatchObject({ status: 0 });
  expect(await asUser('-N', '1', home)).toMatchObject({ status: 1, stderr: expect.stringContaining('--convert-rw') });
  expect(await asUser('-N', '1', '-w', home)).toMatchObject({ status: 0 });
  expect(visible(folder)).toHaveLength(1);
  expect(await asUser(home, dest)).toMatchObject({ status: 1, stderr: expect.stringContaining('CAP_SYS_ADMIN') });
});

test('a series made by btrbk goes on incrementally after config import, and btrbk can take it back', async () => {
  const { home, sourceDisk, dest } = makePair();
  const directory = scratch();
  const conf = `${directory}/btrbk.conf`;
  writeFileSync(conf, `volume ${sourceDisk.path}\n  snapshot_dir snaps\n  target ${dest}\n  subvolume home\n`);
  sh`mkdir ${dest} ${sourceDisk.path}/snaps; btrbk -q -c ${conf} run; echo more >> ${home}/greeting; btrbk -q -c ${conf} run`;
  sh`sync -f ${dest}`;
  const old = visible(dest);
  await succeed('config', 'import', conf, '-o', `${directory}/config.toml`);
  const { transfers } = await succeed('run', '-c', `${directory}/config.toml`);
  expect(transfers).toMatchObject([{ parent: old[1], snapshot: expect.stringMatching(/^home\.\d{8}T\d{4}/) }]);
  expectBackupOf(`${dest}/${transfers[0].snapshot}`, `${sourceDisk.path}/snaps/${transfers[0].snapshot}`);
  expect(sh`btrbk -c ${conf} run`).toMatch(/^>>> .*backups\/home\./m);
  expect(visible(dest)).toHaveLength(4);
});
