import { existsSync, lstatSync, mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import type { Context } from '../../base/context.js';
import { SnapferryError, unlessMissing, usageError } from '../../base/errors.js';
import { writeAtomically } from '../../base/files.js';
import { findProgram, runProgram, startProgram } from '../../base/process.js';
import { quote } from '../../base/text.js';
import { ownCommand } from '../../native/loading/installation.js';
import { DISK_UUID, type PlugDisk } from './disks.js';
import { plugUnit, serviceUnit, timerUnit, UNIT_MARK } from './units.js';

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
  /** Without it, a timer that is installed stays as it is. */
  calendar: string | undefined;
  /** These replace the disks that start a backup. Without it, those stay as they are. */
  disks: readonly PlugDisk[] | undefined;
  /** Whether each run may start a few minutes late. */
  spread: boolean;
  task: Task;
  /** What follows the task's command. */
  taskArguments: readonly string[];
  /** For the timer. None means all. */
  targets: readonly string[];
  enable: boolean;
  dryRun?: boolean | undefined;
}

export interface InstallReport {
  dry_run: boolean;
  timer: string | null;
  calendar: string | null;
  disks: (PlugDisk & { unit: string })[];
  units: { path: string; text: string }[];
  /** The units of disks that no longer start a backup. */
  removed: string[];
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

const plugUnitName = ({ name }: UnitPlace, uuid: string): string => `${name}-plug-${uuid}.service`;

function installedPlugUnits(place: UnitPlace): string[] {
  const { unitDir = SYSTEM_UNITS } = place;
  return (unlessMissing(() => readdirSync(unitDir)) ?? []).sort().flatMap((file) => {
    const uuid = file.slice(`${place.name}-plug-`.length, -'.service'.length);
    return DISK_UUID.test(uuid) && file === plugUnitName(place, uuid) ? resolve(unitDir, file) : [];
  });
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

function unitsFor(request: InstallRequest): InstallReport['units'] {
  const { calendar, disks = [], unitDir = SYSTEM_UNITS } = request;
  const [servicePath, timerPath] = unitPaths(request);
  const { words, title } = TASKS[request.task];
  const start = [...ownCommand(), ...words, ...request.taskArguments];
  const commandFor = (targets: readonly string[]): string[] => [
    ...start,
    ...targets.flatMap((each) => ['--target', each]),
  ];
  const units = disks.map(({ uuid, targets }) => ({
    path: resolve(unitDir, plugUnitName(request, uuid)),
    text: plugUnit(
      { title: `${title} to the disk ${uuid}`, command: [...commandFor(targets), '--plugged', uuid] },
      uuid,
    ),
  }));
  if (calendar === undefined) return units;
  const settings = { title, command: commandFor(request.targets) };
  const schedule = { calendar, randomDelay: request.spread ? '5min' : undefined };
  return [
    { path: servicePath, text: serviceUnit(settings) },
    { path: timerPath, text: timerUnit(settings, schedule) },
    ...units,
  ];
}

/** A backup that is under way runs to its end. */
async function removeUnits(paths: readonly string[], place: UnitPlace, signal: AbortSignal): Promise<void> {
  const [servicePath] = unitPaths(place);
  for (const path of paths) {
    const unit = basename(path);
    if (place.unitDir === undefined && path !== servicePath) {
      // A disk's unit is only "activating" while its backup runs.
      const isActive =
        systemdRuns() &&
        (await startProgram('systemctl', ['is-active', unit], { signal }).result).stdout.toString().trim() === 'active';
      await runProgram('systemctl', ['disable', ...(isActive ? ['--now'] : []), unit], { signal });
    }
    rmSync(path);
  }
}

export async function installUnits(request: InstallRequest, { signal }: Context): Promise<InstallReport> {
  const { calendar, dryRun = false } = request;
  const units = unitsFor(request);
  if (calendar !== undefined && !['hourly', 'daily', 'weekly', 'monthly'].includes(calendar))
    await checkCalendar(calendar);
  const paths = units.map(({ path }) => path);
  ownUnits(paths);
  const removed = ownUnits(request.disks ? installedPlugUnits(request).filter((path) => !paths.includes(path)) : []);
  const timer = calendar === undefined ? null : `${request.name}.timer`;
  const disks = (request.disks ?? []).map((disk) => ({ ...disk, unit: plugUnitName(request, disk.uuid) }));
  const report = {
    dry_run: dryRun,
    timer,
    calendar: calendar ?? null,
    disks,
    units,
    removed,
    enabled: false,
    started: false,
  };
  if (dryRun) return report;

  requireRoot(request);
  const managed = request.unitDir === undefined;
  if (managed && !findProgram('systemctl'))
    throw new SnapferryError('MISSING_PROGRAM', 'this machine has no systemd', {
      hint: `Call \`snapferry ${request.task === 'status' ? 'status --notify' : request.task} --quiet\` from cron.`,
    });
  mkdirSync(request.unitDir ?? SYSTEM_UNITS, { recursive: true });
  for (const { path, text } of units) writeAtomically(path, text);
  await removeUnits(removed, request, signal);
  const enabled = managed && request.enable;
  const started = enabled && systemdRuns();
  if (managed && systemdRuns()) await runProgram('systemctl', ['daemon-reload'], { signal });
  if (enabled)
    await runProgram('systemctl', ['enable', ...(timer ? [timer] : []), ...disks.map(({ unit }) => unit)], { signal });
  // A timer that is already running takes up a new schedule only on a restart.
  if (started && timer) await runProgram('systemctl', ['restart', timer], { signal });
  return { ...report, enabled, started };
}

export async function uninstallUnits(
  place: UnitPlace,
  keepsTimer: boolean,
  { signal }: Context,
): Promise<{ removed: string[] }> {
  const timerPaths = unitPaths(place);
  const removed = ownUnits([...(keepsTimer ? [] : timerPaths), ...installedPlugUnits(place)]);
  if (removed.length === 0) return { removed };
  requireRoot(place);
  // The timer goes before the service that it starts.
  await removeUnits([...removed].reverse(), place, signal);
  if (place.unitDir === undefined && systemdRuns()) await runProgram('systemctl', ['daemon-reload'], { signal });
  return { removed };
}
