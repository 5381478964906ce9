import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { makeDisk, makePair, mount, scratch, subvolumesOn, visible } from '../support/disk.js';
import { noise, restoredText, subvolume } from '../support/pasts.js';
import { volume, writeConfig } from '../support/setups.js';
import { BIN, command, sh } from '../support/shell.js';
import { P, reach, WAYS } from './rot.js';

test('--path takes a real path, which also picks the series, wherever the source is mounted', async () => {
  const { home, dest, sourceDisk } = makePair();
  const [other, view] = [`${sourceDisk.path}/other`, `${scratch()}/view`];
  subvolume(other, `${home}/vm`);
  sh`echo other > ${other}/greeting; echo inner > ${home}/vm/greeting`;
  await succeed('--recursive', P, home, dest);
  await succeed('-p', 'other-', other, dest);
  mount(sh`findmnt -no SOURCE ${sourceDisk.path}`, view, 'subvol=other');
  sh`rm ${home}/greeting ${other}/greeting`;
  const texts = [];
  for (const folder of [home, `${home}/vm`, other, view]) texts.push(await restoredText(dest, `${folder}/greeting`));
  expect(texts).toEqual(['hello', 'inner', 'other', 'other']);
  expect(await restoredText(dest, '/greeting', '--prefix', 'home-')).toBe('hello');
  sh`mkdir ${home}/d; echo near > ${home}/d/f`;
  await succeed('--recursive', P, home, dest);
  expect(await restoredText(dest, 'f', '--prefix', 'home-', { cwd: `${home}/d` })).toBe('near');
  expect((await succeed('list', '--path', `${other}/greeting`, dest)).versions).toMatchObject([{ size_bytes: 6 }]);
});

test.each([...WAYS, 'archives'])('%s: --path takes any bytes, as they are or as find prints them', async (way) => {
  const { home, dest } = makePair();
  const names = String.raw`$'caf\xe9/\xff\n' 'mnt-my\x2ddisk\tab' $'-it\'s $(x) *\t'`;
  sh`cd ${home}; mkdir $'caf\xe9'; eval set -- ${names}; for name; do echo $((++n)) > "./$name"; done`;
  const store = way === 'archives' ? [`raw://${scratch()}`] : await reach(way, dest);
  await succeed(P, home, way === 'archives' ? store : dest);
  const into = scratch();
  sh`mkdir ${into}/$'\xe0'; eval set -- ${names}; for name; do ${BIN} restore --path=${home}/"$name" ${store} ${into}/$'\xe0'; done`;
  expect(sh`cd ${into}/$'\xe0'; cat $'\xff\n' mnt-* ./-it*`).toBe('1\n2\n3');
  expect(await restoredText(store, String.raw`caf\xe9/\xff\x0a`)).toBe('1');
});

test('-c finds the backups: of the volume, and in the target that is named or else has the newest', async () => {
  const { home, dest, sourceDisk } = makePair();
  const [other, stale, away] = [`${sourceDisk.path}/other`, `${makeDisk().path}/stale`, '/nowhere/backups'];
  subvolume(other);
  sh`echo other > ${other}/greeting`;
  await succeed(home, stale);
  sh`sleep 1; echo newer > ${home}/greeting`;
  for (const source of [home, other]) await succeed(source, dest);
  const config = ['-c', writeConfig(volume(home, [away, stale, dest]) + volume(other, [stale, dest]))];
  const restored = async (...flags) => {
    const { path, backups, warnings } = await succeed('restore', config, flags, `${scratch()}/f`);
    return [sh`cat ${path}`, backups, warnings.length];
  };
  expect(await restored('--volume', home, '--path', 'greeting')).toEqual(['newer', dest, 1]);
  expect(await restored('--path', `${other}/greeting`)).toEqual(['other', dest, 1]);
  for (const target of [stale, 1])
    expect(await restored('--volume', home, '--target', target, '--path', 'greeting')).toEqual(['hello', stale, 0]);
  const pool = makeDisk().path;
  const errorOf = async (...args) => (await json('restore', config, args, `${pool}/x`)).error;
  expect((await errorOf()).hint).toContain('--volume');
  expect((await errorOf('--volume', home, '--target', 9)).hint).toContain(`2: '${dest}'`);
  expect((await errorOf('--volume', other, '--target', 0)).code).toBe('NOT_FOUND');
  expect((await errorOf('--volume', home, dest)).code).toBe('USAGE');
  expect((await json('restore', dest)).status).toBe(2);
});

test.each(['here', 'serve', 'archives'])(
  '%s: a dry run says what the restore then does, and writes nothing',
  async (way) => {
    const { home, dest, folder, sourceDisk } = makePair();
    const store = way === 'archives' ? [`raw://${scratch()}`] : await reach(way, dest);
    subvolume(`${home}/vm`);
    for (const name of ['first', 'vm/second']) {
      noise(`${home}/${name}`, '2M');
      await succeed('--recursive', P, home, store);
    }
    const [newest] = visible(folder)
      .filter((name) => !name.includes('+'))
      .slice(-1);
    sh`btrfs -q subvolume delete ${folder}/${newest} ${folder}/${newest.replace('home', 'home+vm')}`;
    for (const args of [
      [store, `${makeDisk().path}/new`],
      ['--replace', store, home],
    ]) {
      const before = [subvolumesOn(sourceDisk.path), readdirSync(sourceDisk.path)];
      const preview = await succeed('restore', '--dry-run', ...args);
      const { stdout } = await snapferry('restore', '--dry-run', ...args);
      expect([subvolumesOn(sourceDisk.path), readdirSync(sourceDisk.path)]).toEqual(before);
      const { snapshot, parent, stream_bytes, nested, replaced } = await succeed('restore', ...args);
      expect(preview).toMatchObject({
        dry_run: true,
        snapshot,
        parent,
        stream_bytes,
        nested,
        fits: true,
        would_replace: replaced && home,
      });
      expect(stdout).toMatch(
        new RegExp(
          `Would restore ${snapshot}.*MiB.*${parent ?? 'no parent'}.*fits.*Would replace ${replaced ? 'the' : 'nothing'}`,
          's',
        ),
      );
    }
  },
);

test('a dry run exits with 4 where it would not fit, for files too', async () => {
  const { home, dest } = makePair();
  noise(`${home}/large`, '150M');
  await succeed(P, home, dest);
  const [small, tiny] = [makeDisk({ size: '150M' }).path, scratch()];
  mount('none', tiny, 'size=1M', 'tmpfs');
  expect(await json('restore', '--dry-run', dest, `${small}/home`)).toMatchObject({ status: 4, fits: false });
  expect(await json('restore', '--dry-run', '--path', 'large', dest, tiny)).toMatchObject({ status: 4, fits: false });
  await succeed('restore', '--dry-run', '--path', 'greeting', dest, tiny);
  expect([readdirSync(small), readdirSync(tiny)]).toEqual([[], []]);
});

test.each(WAYS)('%s: a terminal shows percent and time left, for --path too', async (way) => {
  const { home, dest } = makePair();
  noise(`${home}/large`, '6M');
  await succeed(P, home, dest);
  const [store, pool] = [await reach(way, dest), makeDisk().path];
  for (const args of [[`${pool}/home`], ['--path', 'large', pool]]) {
    const restore = command`stty cols 120; ${BIN} restore --rate-limit 5M ${store} ${args}`;
    expect(sh`script -qec ${restore} /dev/null`).toMatch(/\] [1-9]\d%.*B\/s.* left/);
  }
});
