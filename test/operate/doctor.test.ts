import { expect, test } from 'vitest';
import { json, snapferry, succeed } from '../support/cli.js';
import { makeDisk, makePair, mount, scratch } from '../support/disk.js';
import { attach, damage, makeImage, nameFrom, volume, writeConfig } from '../support/setups.js';
import { BIN, bash, sh } from '../support/shell.js';

/** Each finding that is not ok, as text. All of them must have a remedy. */
function problems({ findings }): string[] {
  const found = findings.filter(({ severity }) => severity !== 'ok');
  for (const { remedy, message } of found) expect(remedy, message).toMatch(/\w+ \w+/);
  return found.map(({ severity, check, message }) => `${severity} ${check}: ${message}`);
}

const like = (...patterns: RegExp[]) => patterns.map((pattern) => expect.stringMatching(pattern));

test('a sound set-up has nothing to mend', async () => {
  const { home, dest } = makePair();
  await succeed(home, dest);
  const report = await succeed('doctor', home, dest);
  expect(problems(report)).toEqual([]);
  expect(report.findings[0].message).toBe(
    `Linux ${sh`uname -r`} writes send stream version ${sh`cat /sys/fs/btrfs/features/send_stream_version`}`,
  );
  expect(await snapferry('doctor', '-q', home, dest)).toMatchObject({ status: 0, stdout: '' });
});

test('harmful mount options and nested subvolumes are named', async () => {
  const { home, dest } = makePair({
    source: { options: 'noacl,nodatasum' },
    target: { options: 'nobarrier,degraded' },
  });
  sh`btrfs -q subvolume create ${home}/machines`;
  const report = await json('doctor', home, dest);
  expect(problems(report)).toEqual(
    like(
      /warning .*noacl/,
      /warning .*nodatasum/,
      /warning nested.*'machines'$/,
      /error .*nobarrier/,
      /warning .*degraded/,
    ),
  );
  expect(report.status).toBe(1);
  expect((await snapferry('doctor', home, dest)).stdout).toMatch(
    /^warning .*'machines'\n +Include them with --recursive/m,
  );
  expect(problems(await json('doctor', '--recursive', home, dest))).toHaveLength(4);
});

test('RAID5 and the error counters of a damaged device are named', async () => {
  const source = makeDisk();
  sh`seq -f 'marker %g' 9999 > ${source.path}/file`;
  source.unmount();
  damage(source.image, 'marker 5000');
  source.mount();
  expect((await bash`cat ${source.path}/file`).status).toBe(1);
  const devices = [1, 2, 3].map(() => attach(makeImage('512M')));
  const dest = `${scratch()}/mnt`;
  sh`mkfs.btrfs -q -K -d raid5 -m raid1 ${devices}`;
  mount(devices[0], dest, devices.map((device) => `device=${device}`).join());
  expect(problems(await json('doctor', source.path, dest))).toEqual(
    like(/error devices.*\d+ corruption/, /warning raid56.*data as RAID5/),
  );
});

test('a target on the same filesystem, or on another partition of the same disk, is named', async () => {
  const image = makeImage('600M');
  sh`printf ',256M\n,' | sfdisk -q ${image}`;
  const disk = attach(image, '--partscan');
  const [first, second] = [1, 2].map((number) => {
    const [node, path] = [`${disk}p${number}`, `${scratch()}/mnt`];
    sh`test -b ${node} || partx -a ${disk}; mkfs.btrfs -q -K ${node}`;
    mount(node, path);
    return path;
  });
  const found = problems(await succeed('doctor', first, `${first}/backups`, second));
  expect(found).toEqual(like(/same-disk.*the same filesystem/, new RegExp(`same-disk.*the same disk, '${image}'`)));
});

test('leftovers are named and left alone, but not what a live run holds', async () => {
  const { home, dest, targetDisk } = makePair();
  for (const target of [`${targetDisk.path}/retired`, dest]) await succeed('-p', 'home-', home, target);
  const unfinished = `${dest}/.snapferry/.snapferry-unfinished-1`;
  sh`btrfs -q subvolume create ${unfinished}; btrfs -q subvolume create ${dest}/${nameFrom(5)}`;
  const expected = like(
    /note leftovers.*retired/,
    /warning leftovers.*half received/,
    /warning leftovers.*unfinished-1/,
  );
  expect(problems(await succeed('doctor', '-p', 'home-', home, dest))).toEqual(expected);
  expect(problems(JSON.parse(sh`flock ${unfinished} ${BIN} doctor --json -p home- ${home} ${dest}`))).toEqual(
    expected.slice(0, 2),
  );
});

test('missing programs, privileges, sources and targets are named', async () => {
  const { home, dest } = makePair();
  const archive = `path = "raw://${dest}"\nencrypt = "gpg"\ngpg_recipient = "key"`;
  const config = writeConfig(
    volume(home, [`path = "${dest}/a/b"\noptional = true`, `${dest}/c/d`]) + volume(`${home}/gone`, [archive]),
  );
  sh`chmod 666 ${config}`;
  expect(problems(await json('doctor', '-c', config, { env: { PATH: scratch() } }))).toEqual(
    like(
      /error programs: gpg/,
      /error programs: zstd/,
      /note programs: mkfs.btrfs/,
      /note programs: wipefs/,
      /error config: every user can change/,
      /note target/,
      /error target/,
      /error source.*does not exist/,
    ),
  );
  const { stdout } = await bash`setpriv --bounding-set -sys_admin ${BIN} doctor --json ${home}`;
  expect(problems(JSON.parse(stdout))).toEqual(
    like(/error privileges.*lacks CAP_SYS_ADMIN,/, /error source.*not permitted/),
  );
  expect(problems(await json('doctor', home, { env: { SNAPFERRY_ADDON: config } }))).toEqual(
    like(/error addon: cannot load/),
  );
});
