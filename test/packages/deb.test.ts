import { expect, test } from 'vitest';
import { scratch, subvolumesOn } from '../support/disk.js';
import { bash, ROOT, sh } from '../support/shell.js';
import { expectWorking, makeDebian, released, VERSION } from './debian.js';

const deb = (architecture: string): string => `snapferry_${VERSION}_${architecture}.deb`;

test("the package works on Debian 12's own Node, starts nothing, and leaves all backups when it is purged", async () => {
  const debian = makeDebian();
  const { run, attempt, root, pool, backups } = debian;
  const file = `/release/${deb('amd64')}`;
  const units = () => sh`cd ${root}; find etc usr/lib -name '*snapferry*' \( -path '*systemd*' -o -path '*cron*' \)`;
  const caches = () => sh`cd ${root}/usr/lib/snapferry/dist; echo *.cache`;

  const planned = await run(`apt-get install --simulate ${file}`);
  for (const name of ['btrfs-progs', 'openssh-client', 'zstd', 'age']) expect(planned).toContain(`Inst ${name} `);
  await run(`DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends ${file}`);
  const node = await run('node --version');
  expect([node.split('.')[0], await run('snapferry --version'), units()]).toEqual(['v18', VERSION, '']);
  expect(caches()).toBe(`cli-x64-${node}.cache`);
  expect(await run('zcat "$(snapferry manpages path)/snapferry-restore.1.gz"')).toContain('.TH SNAPFERRY');
  expect(await run('. /usr/share/bash-completion/completions/snapferry; complete -p snapferry')).toContain(' -F ');
  sh`cd ${root}/usr/share; test -s zsh/vendor-completions/_snapferry; test -s fish/vendor_completions.d/snapferry.fish`;

  // Another Node on the PATH is not used.
  await run('ln -s /bin/false /usr/local/bin/node');
  await expectWorking(debian);

  // What dpkg does when Node is upgraded, and when the package is.
  for (const change of ['dpkg-trigger --by-package nodejs /usr/bin/node; dpkg --triggers-only -a', `dpkg -i ${file}`]) {
    await run(`cd /usr/lib/snapferry/dist; mv *.cache cli-x64-v18.0.0.cache; ${change}`);
    expect(caches()).toBe(`cli-x64-${node}.cache`);
  }

  const stored = () => [
    subvolumesOn(pool),
    subvolumesOn(backups),
    sh`cd ${root}; find etc/snapferry var/lib/snapferry`,
  ];
  const before = stored();
  expect(before[1].length).toBeGreaterThan(0);
  const { status, stderr } = await attempt('dpkg --purge snapferry');
  expect([status, stderr]).toEqual([0, expect.stringContaining('/etc/systemd/system/snapferry.service')]);
  expect([stored(), sh`find ${root}/usr -name '*snapferry*'`]).toEqual([before, '']);
}, 400_000);

test.each([
  ['amd64', 'X86-64'],
  ['arm64', 'AArch64'],
  ['armhf', 'ARM'],
])('the package for %s has the addon for %s', (architecture, machine) => {
  const [file, folder] = [released(deb(architecture)), scratch()];
  expect(sh`dpkg-deb --field ${file} Architecture`).toBe(architecture);
  const header = sh`dpkg-deb --extract ${file} ${folder}; readelf -h $(find ${folder} -name '*.node')`;
  expect(header).toMatch(new RegExp(`Machine:.* ${machine}$`, 'm'));
});

test.each([
  ['armv6l', 1],
  ['armv7l', 0],
  ['aarch64', 0],
])('on %s, the check before installing the armhf package exits with %i', async (machine, expected) => {
  const script = sh`dpkg-deb --info ${released(deb('armhf'))} preinst`;
  expect((await bash`sh -c ${`uname() { echo ${machine}; }\n${script}`}`).status).toBe(expected);
});

test('lintian finds no error, and no cause for a warning', async () => {
  const files = ['amd64', 'arm64', 'armhf'].map((each) => released(deb(each)));
  const { status, stdout } = await bash`lintian --allow-root --fail-on error,warning ${files}`;
  expect([status, stdout]).toEqual([0, '']);
});

test('the checksums cover every file', () => {
  const checked = sh`cd ${ROOT}/release; sha256sum --check SHA256SUMS | sed 's/: OK$//'`;
  expect(checked.split('\n').sort()).toEqual(sh`ls ${ROOT}/release | grep -v SHA256SUMS`.split('\n').sort());
});
