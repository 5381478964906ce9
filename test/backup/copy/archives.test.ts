import { expect, test } from 'vitest';
import { reach } from '../../recover/rot.js';
import { json, startSnapferry, succeed } from '../../support/cli.js';
import { scratch, visible } from '../../support/disk.js';
import { noise, recordsIn } from '../../support/pasts.js';
import { makeNas, nestedIn, outerIn, P, parentsOf, restoredVersions } from '../../support/server/nas.js';
import { sh, until } from '../../support/shell.js';
import { ageKeys, startRcloneServer } from '../../support/stores.js';
import { expectBackupOf } from '../../support/tree.js';

test('backups go to encrypted archives and back whole, and the original machine goes on against both', async () => {
  const { home, store, off, spare, push } = makeNas({ nested: true });
  const [keys, files] = [ageKeys(), scratch()];
  sh`echo x > ${home}/secret-name; chattr +d ${home}/secret-name`;
  await push(2);
  await succeed('copy', keys.write, store, `raw://${files}`);
  expect(sh`grep -rl 'secret-name\|7365637265742d' ${files} || :`).toBe('');
  expect([(await json('copy', `raw://${files}`, off)).error.code, recordsIn(off)]).toEqual(['USAGE', []]);
  const planned = await succeed('copy', '--dry-run', keys.read, `raw://${files}`, off);
  const { transfers } = await succeed('copy', keys.read, `raw://${files}`, off);
  expect(transfers).toMatchObject(planned.transfers.map(({ parent, stream_bytes }) => ({ parent, stream_bytes })));
  for (const name of visible(store)) expectBackupOf(`${off}/${name}`, `${store}/${name}`);
  expect([await restoredVersions(off, spare), sh`lsattr ${spare.path}/restored-*/secret-name`]).toEqual([
    '2 2',
    expect.stringMatching(/^-+d/),
  ]);
  expect([parentsOf(await push(1, keys.write, `raw://${files}`)), parentsOf(await push(1, off))].flat()).not.toContain(
    false,
  );
});

test('encrypted archives go to other archives as they are, without a key, part by part', async () => {
  const { home, spare, push } = makeNas({ nested: true });
  const [keys, from, to] = [ageKeys(), scratch(), scratch()];
  noise(`${home}/large`, '6M');
  await push(2, keys.write, '--part-size', '1M', `raw://${from}`);
  const slow = startSnapferry('copy', '--rate-limit', '2M', `raw://${from}`, `raw://${to}`);
  await until(() => sh`ls -A ${to}/.snapferry 2>&1 || :`.includes('part-2'));
  slow.child.kill('SIGKILL');
  await slow.finished;
  const { transfers, warnings } = await succeed('copy', '--verify', `raw://${from}`, `raw://${to}`);
  expect([transfers[0].resumed_bytes > 2 ** 20, warnings.filter((each) => !each.startsWith('--verify'))]).toEqual([
    true,
    [],
  ]);
  const sums = (folder: string): string => sh`cd ${folder}; sha256sum * .snapferry/record-*`;
  expect([sums(to), await restoredVersions(`raw://${to}`, spare, keys.read)]).toEqual([sums(from), '2 2']);
  const other = ageKeys();
  await succeed('copy', keys.read, other.write, `raw://${from}`, `raw://${to}/again`);
  expect(await restoredVersions(`raw://${to}/again`, spare, other.read)).toBe('2 2');
});

test('a policy takes the links that its archives need, also those of another series, and prunes them afterwards', async () => {
  const { home, source, off, spare, push } = makeNas({ nested: true });
  const raw = `raw://${scratch()}`;
  await push(3, raw);
  sh`mv ${home} ${source.path}/a`;
  expect(parentsOf(await succeed('--recursive', '-p', 'a-', `${source.path}/a`, raw))).toEqual([true, true]);
  sh`echo 4 > ${source.path}/a/version`;
  await succeed('--recursive', P, `${source.path}/a`, raw);
  await succeed('copy', '-n', 1, raw, off);
  expect((await succeed('copy', '-n', 1, raw, off)).transfers).toEqual([]);
  expect([outerIn(off).length, nestedIn(off).length]).toEqual([1, 1]);
  expect([
    await restoredVersions(off, spare, '--prefix', 'a-'),
    await restoredVersions(off, spare, '--prefix', 'home-'),
  ]).toEqual(['3 3', '4 3']);
  expect((await json('copy', '--prefix', 'a-', raw, `${off}-alone`)).error.message).toMatch(/builds on 'home-/);
});

test('a damaged archive stops only its own chain', async () => {
  const { off, push } = makeNas();
  const files = scratch();
  await push(5, '--full-every', 2, `raw://${files}`);
  const names = visible(files)
    .flatMap((file) => /(.*)\.manifest/.exec(file)?.[1] ?? [])
    .sort();
  sh`printf '!!!!' | dd of=${files}/${names[1]}.btrfs.zst bs=1 seek=40 conv=notrunc status=none`;
  const { errors } = await json('copy', `raw://${files}`, off);
  expect(errors.map(({ message }) => message)).toEqual([
    expect.stringContaining('SHA-256'),
    expect.stringContaining(`builds on '${names[1]}'`),
  ]);
  expect(visible(off)).toEqual([names[0], ...names.slice(3)]);
});

test('from archives to a host with only btrfs-progs, set-id bits and ACLs come out right', async () => {
  const { home, off, push } = makeNas();
  const raw = `raw://${scratch()}`;
  sh`cd ${home}; mkdir d; touch d/moved same lost; chmod 4755 d/moved same lost; setfacl -d -m u:7:rwx .`;
  await push(1, raw);
  sh`cd ${home}; mv d e; chown 7 e/moved same lost; chmod 4755 e/moved same; touch e/new`;
  await push(1, raw);
  await succeed('copy', raw, await reach('btrfs-progs', off));
  const facts = (path: string): string => sh`cd ${path}; stat -c '%n %a %u' same lost e/*; getfacl . e/new`;
  expect(facts(`${off}/${visible(off)[1]}`)).toBe(facts(home));
});

test('a folder of stores goes to rclone, is seen there, and comes back', async () => {
  const { nas, off, spare, push } = makeNas();
  const rclone = await startRcloneServer(scratch());
  await push();
  await succeed('copy', nas.path, 'rclone:store:nas', rclone);
  expect((await succeed('status', '--max-age', '1h', 'rclone:store:nas', rclone)).stores).toMatchObject([
    { client: 'laptop', series: [{ backup_count: 1 }] },
  ]);
  await succeed('copy', 'rclone:store:nas', spare.path, rclone);
  expect(await restoredVersions(off, spare)).toBe('1');
});
