import { existsSync, lstatSync, mkdirSync, readFileSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Context } from '../../base/context.js';
import { SnapferryError, usageError } from '../../base/errors.js';
import { writeAtomically } from '../../base/files.js';
import { findProgram, runProgram, startProgram } from '../../base/process.js';
import { quote } from '../../base/text.js';
import { packageRoot } from '../../native/addon.js';
import { serviceUnit, timerUnit, UNIT_MARK } from './units.js';

export interface UnitPlace {
  /** Without `.service` or `.timer`. */
  name: string;
  /** With it, only files are touched, and systemd is not told. */
  unitDir?: string | undefined;
}

const TASKS = {
  // It waits for a run that somebody started by hand.
  run: { words: ['run', '--wait'], title: 'btrfs backup' },
  verify: { words: ['verify'], title: 'btrfs backup verification' },
  status: { words: ['status', '--notify'], title: 'btrfs backup status check' },
};

export type Task = keyof typeof TASKS;

export interface InstallRequest extends UnitPlace {
  calendar: string;
  /** Whether each run may start a few minutes late. */
  spread: boolean;
  task: Task;
  /** What follows the task's command. */
  taskArguments: readonly string[];
  enable: boolean;
  dryRun?: boolean | undefined;
}

export interface InstallReport {
  dry_run: boolean;
  timer: string;
  calendar: string;
  units: { path: string; text: string }[];
  enabled: boolean;
  started: boolean;
}

const SYSTEM_UNITS = '/etc/systemd/system';

const systemdRuns = (): boolean => existsSync('/run/systemd/system');

function unitPaths({ name, unitDir = SYSTEM_UNITS }: UnitPlace): [service: string, timer: string] {
  if (!/^\w[\w.-]{0,199}$/.test(name))
    throw usageError(`${quote(name)} is not a unit name of letters, digits, dots and dashes`);
  return [resolve(unitDir, `${name}.service`), resolve(unitDir, `${name}.timer`)];
}

/** Those of `paths` that exist. Throws if one is somebody else's. */
function ownUnits(paths: readonly string[]): string[] {
  return paths.filter((path) => {
    const stats = lstatSync(path, { throwIfNoEntry: false });
    if (!stats || (stats.isFile() && readFileSync(path, 'utf8').startsWith(UNIT_MARK))) return stats !== undefined;
    throw new SnapferryError('NAME_TAKEN', `${quote(path)} was not written by snapferry, so it is left alone`, {
      hint: 'Remove it yourself, or choose another --name.',
    });
  });
}

function requireRoot({ unitDir }: UnitPlace): void {
  if (unitDir === undefined && process.geteuid?.() !== 0)
    throw new SnapferryError('NO_PRIVILEGE', `only root can change ${SYSTEM_UNITS}`, { hint: 'Run it as root.' });
}

/** systemd passes over a schedule that it cannot read, and the backups would silently never run. */
async function checkCalendar(calendar: string): Promise<void> {
  const refuse = (problem: string): SnapferryError =>
    usageError(
      `the schedule ${quote(calendar)} ${problem}`,
      "Write it as in systemd.time(7), such as '*-*-* 03:00' or 'Mon..Fri 18:30'.",
    );
  if (!/^[\w*][\w *,./:~+-]*$/.test(calendar)) throw refuse('is not a calendar event');
  const { status, stdout } = await startProgram('systemd-analyze', ['calendar', calendar], { env: { LC_ALL: 'C' } })
    .result;
  if (status !== 0) throw refuse('is not a calendar event');
  if (/Next elapse: never/.test(stdout.toString())) throw refuse('never comes again');
}

export async function installTimer(request: InstallRequest, { signal }: Context): Promise<InstallReport> {
  const { calendar, dryRun = false } = request;
  const [servicePath, timerPath] = unitPaths(request);
  const timer = `${request.name}.timer`;
  if (!['hourly', 'daily', 'weekly', 'monthly'].includes(calendar)) await checkCalendar(calendar);
  // A timer has no PATH that leads to this Node or this package.
  const { words, title } = TASKS[request.task];
  const command = [process.execPath, join(packageRoot(), 'bin/snapferry.js'), ...words, ...request.taskArguments];
  const settings = { title, command, calendar, randomDelay: request.spread ? '5min' : undefined };
  const units = [
    { path: servicePath, text: serviceUnit(settings) },
    { path: timerPath, text: timerUnit(settings) },
  ];
  const report = { dry_run: dryRun, timer, calendar, units, enabled: false, started: false };
  ownUnits([servicePath, timerPath]);
  if (dryRun) return report;

  requireRoot(request);
  const managed = request.unitDir === undefined;
  if (managed && !findProgram('systemctl'))
    throw new SnapferryError('MISSING_PROGRAM', 'this machine has no systemd', {
      hint: `Call \`snapferry ${request.task === 'status' ? 'status --notify' : request.task} --quiet\` from cron.`,
    });
  mkdirSync(request.unitDir ?? SYSTEM_UNITS, { recursive: true });
  for (const { path, text } of units) writeAtomically(path, text);
  const enabled = managed && request.enable;
  const started = enabled && systemdRuns();
  if (managed && systemdRuns()) await runProgram('systemctl', ['daemon-reload'], { signal });
  if (enabled) await runProgram('systemctl', ['enable', timer], { signal });
  // A timer that is already running takes up a new schedule only on a restart.
  if (started) await runProgram('systemctl', ['restart', timer], { signal });
  return { ...report, enabled, started };
}

/** A backup that is under way runs to its end. */
export async function uninstallTimer(place: UnitPlace, { signal }: Context): Promise<{ removed: string[] }> {
  const removed = ownUnits(unitPaths(place));
  if (removed.length === 0) return { removed };
  requireRoot(place);
  const managed = place.unitDir === undefined;
  const timer = `${place.name}.timer`;
  if (managed && removed.some((path) => path.endsWith('.timer')))
    await runProgram('systemctl', ['disable', ...(systemdRuns() ? ['--now'] : []), timer], { signal });
  for (const path of removed) rmSync(path);
  if (managed && systemdRuns()) await runProgram('systemctl', ['daemon-reload'], { signal });
  return { removed };
}
