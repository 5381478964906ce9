import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { usageError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { DEFAULT_CONFIG_PATH } from '../../config/default-path.js';
import type { InstallReport, Task, UnitPlace } from '../../operate/install/install.js';
import { locationText } from '../../plan/location.js';
import { type ConfigFlags, chooseJobs, requireNotifications } from '../config-choice.js';
import type { Invocation, OutputFlags } from '../invocation.js';
import { withConfigOptions } from '../job-options.js';
import { withExamples, withOutputOptions } from '../options.js';

type Flags = ConfigFlags &
  OutputFlags &
  Partial<UnitPlace> & { task: Task; timer?: string; oncalendar?: string; enable: boolean; dryRun?: boolean };

const placeOf = ({ name, task, unitDir }: Flags): UnitPlace => ({
  name: name ?? (task === 'run' ? 'snapferry' : `snapferry-${task}`),
  unitDir,
});

function withUnitOptions(command: Command): Command {
  return withOutputOptions(
    command
      .addOption(
        new Option('--task <task>', 'the backups, their verify, or a status that notifies')
          .choices(['run', 'verify', 'status'])
          .default('run'),
      )
      .option(
        '--name <name>',
        'the name of the units, to have several schedules; by default snapferry, snapferry-verify or snapferry-status',
      )
      .option('--unit-dir <dir>', 'use this folder and not /etc/systemd/system, and leave systemd alone'),
  );
}

function installText({ dry_run, units, timer, calendar, enabled, started }: InstallReport): string {
  if (dry_run)
    return units
      .map(({ path, text }) => `# ${quote(path)}\n${text}`)
      .join('\n')
      .trimEnd();
  const next = started
    ? `The timer runs (${calendar}). See \`systemctl list-timers ${timer}\`.`
    : enabled
      ? `The timer (${calendar}) starts at the next boot.`
      : `Start it with \`systemctl enable --now ${timer}\`.`;
  return [...units.map(({ path }) => `Wrote ${quote(path)}`), next].join('\n');
}

async function install(flags: Flags, invocation: Invocation): Promise<void> {
  const context = await invocation.open(flags);
  const calendar = flags.oncalendar?.trim() ?? flags.timer;
  if (calendar === undefined)
    throw usageError('a schedule is needed', 'Use --timer hourly, daily, weekly or monthly, or --oncalendar.');
  // A config file that is wrong should fail now, not in the night.
  const path = resolve(flags.config ?? DEFAULT_CONFIG_PATH);
  const { jobs, config } = await chooseJobs([], { config: path, volume: flags.volume });
  for (const warning of config?.warnings ?? []) context.log.warning(warning);
  const { maxAge, maxUnverified } = config?.checks ?? {};
  if (flags.task === 'status' && (maxAge ?? maxUnverified) === undefined)
    throw usageError(
      `${quote(path)} does not say when a backup is too old`,
      'Set max_age or max_unverified under [global].',
    );
  if (flags.task === 'status') requireNotifications(config);
  const volumes = flags.volume ? [...new Set(jobs.map(({ source }) => locationText(source)))] : [];
  const taskArguments = ['--config', path, ...volumes.flatMap((volume) => ['--volume', volume])];
  const { installTimer } = await import('../../operate/install/install.js');
  const report = await installTimer(
    { ...flags, ...placeOf(flags), calendar, spread: flags.timer !== undefined, taskArguments },
    context,
  );
  invocation.finish({ data: report, text: installText(report) });
}

export function defineInstall(program: Command, invocation: Invocation): void {
  const command = program
    .command('install')
    .description("run the config file's backups, or checks of them, on a systemd timer")
    .addOption(
      new Option('--timer <period>', 'how often')
        .choices(['hourly', 'daily', 'weekly', 'monthly'])
        .conflicts('oncalendar'),
    )
    .option('--oncalendar <event>', 'or when, as in systemd.time(7)')
    .option('--no-enable', 'write the units, and do not start the timer')
    .option('--dry-run', 'only show the units')
    .action((flags: Flags) => install(flags, invocation));
  withExamples(
    withUnitOptions(withConfigOptions(command)),
    'snapferry install --timer hourly',
    'snapferry install --task verify --timer weekly',
    "snapferry install --oncalendar 'Sat 03:00' --name snapferry-media --volume /srv/media",
  );
}

export function defineUninstall(program: Command, invocation: Invocation): void {
  const command = program
    .command('uninstall')
    .description('stop and remove the timer; snapshots, backups and the config file stay')
    .action(async (flags: Flags) => {
      const context = await invocation.open(flags);
      const report = await (await import('../../operate/install/install.js')).uninstallTimer(placeOf(flags), context);
      const lines = report.removed.map((path) => `Removed ${quote(path)}`);
      invocation.finish({
        data: report,
        text: lines.join('\n') || `No timer named ${placeOf(flags).name} is installed.`,
      });
    });
  withExamples(withUnitOptions(command), 'snapferry uninstall', 'snapferry uninstall --name snapferry-media');
}
