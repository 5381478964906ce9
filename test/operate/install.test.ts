import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { json, succeed } from '../support/cli.js';
import { makePair, scratch, visible } from '../support/disk.js';
import { volume, writeConfig } from '../support/setups.js';
import { BIN, bash, sh } from '../support/shell.js';

test.each([
  ['--timer', 'hourly'],
  ['--oncalendar', 'Mon..Fri *-*-* 02,14:30 Europe/Berlin'],
])('install %s %s passes systemd-analyze verify, and uninstall undoes it', async (flag, when) => {
  const directory = scratch();
  const config = writeConfig(volume('/home', []), 'a "b" \\ %h $HOME\n;.toml');
  await succeed('install', flag, when, '-c', config, '--unit-dir', directory);
  const [service, timer] = ['service', 'timer'].map((kind) => `${directory}/snapferry.${kind}`);
  expect(await bash`systemd-analyze verify ${service} ${timer}`).toEqual({ status: 0, stdout: '', stderr: '' });
  // At this level it prints the units as it has understood them.
  const understood = sh`SYSTEMD_LOG_LEVEL=debug systemd-analyze verify ${service} ${timer} 2>&1`;
  expect(understood).toContain('IOSchedulingClass: idle');
  expect(understood).toContain('Persistent: yes');
  expect(understood).toContain(String.raw`/a \"b\" \\ %h \$\$HOME\n;.toml"`);
  expect(readFileSync(timer, 'utf8')).toContain(`\nOnCalendar=${when}\n`);
  expect((await succeed('uninstall', '--unit-dir', directory)).removed).toEqual([service, timer]);
  expect(readdirSync(directory)).toEqual([]);
});

test("the service's command makes a backup from any directory and with no environment", async () => {
  const { home, dest } = makePair();
  const config = writeConfig(volume(home, [dest]) + volume(`${home}-other`, []));
  const args = ['--timer', 'daily', '-c', 'config.toml', '--volume', home, '--dry-run', '--unit-dir', scratch()];
  const { units } = await succeed('install', args, { cwd: dirname(config) });
  sh`cd /; env -i ${/^ExecStart=(.*)/m.exec(units[0].text)[1].split(' ')}`;
  expect(visible(dest)).toHaveLength(1);
});

test("a bad schedule, name or config file writes nothing, and others' units stay", async () => {
  const directory = scratch();
  const config = writeConfig(volume('/home', []));
  for (const [args, message] of [
    [[], /schedule is needed/],
    [['--oncalendar', 'now and then'], /not a calendar event/],
    [['--oncalendar', 'daily\nUnit=other.service'], /not a calendar event/],
    [['--oncalendar', '2001-01-01'], /never comes again/],
    [['--timer', 'daily', '--name', '../x'], /not a unit name/],
    [['--timer', 'daily', '-c', writeConfig('[globel]')], /globel/],
  ])
    expect(await json('install', '-c', config, '--unit-dir', directory, args)).toMatchObject({
      status: 2,
      error: { message: expect.stringMatching(message) },
    });
  writeFileSync(`${directory}/snapferry.timer`, '[Timer]\n');
  for (const args of [['install', '--timer', 'daily', '-c', config], ['uninstall']])
    expect((await json(args, '--unit-dir', directory)).error.code).toBe('NAME_TAKEN');
  expect(readdirSync(directory)).toEqual(['snapferry.timer']);
});

test('systemctl enables and disables the timer', () => {
  // Empty folders stand in for the machine's own, and hide a running systemd.
  const script = `mount -t tmpfs none /etc/systemd/system; mount -t tmpfs none /run
    "$1" install --timer weekly -c "$2" >&2; systemctl is-enabled snapferry.timer
    "$1" uninstall >&2; find /etc/systemd/system ! -type d`;
  expect(sh`unshare -m sh -ec ${script} sh ${BIN} ${writeConfig(volume('/home', []))}`).toBe('enabled');
});
