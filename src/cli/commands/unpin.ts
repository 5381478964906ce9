import type { Command } from 'commander';
import type { JobFlags } from '../../config/flags.js';
import { parseLocation } from '../../plan/parse-location.js';
import { type ConfigFlags, chooseJobs, openWithConfig } from '../config-choice.js';
import type { Invocation, OutputFlags } from '../invocation.js';
import { withConfigOptions, withSeriesOptions, withSshOptions } from '../job-options.js';
import { withExamples, withOutputOptions } from '../options.js';

type Flags = JobFlags & ConfigFlags & OutputFlags & { disk?: string };

export function defineUnpin(program: Command, invocation: Invocation): void {
  const command = program
    .command('unpin')
    .description('forget a retired disk, so that the snapshot kept for it can be pruned')
    .usage('[options] [source] <dest>')
    .argument('<source-or-dest>')
    .argument('[dest]')
    .option('--disk <uuid>', 'which of several disks, or all')
    .action(async (first: string, second: string | undefined, flags: Flags) => {
      const { jobs, config } = await chooseJobs(second === undefined ? [] : [first], flags);
      const context = await openWithConfig(invocation, flags, config);
      const { releasePins } = await import('../../backup/unpin.js');
      const released = await releasePins(jobs, parseLocation(second ?? first), flags.disk, context);
      const lines = released.map(
        ({ source, disk, snapshot }) =>
          `Forgot the disk ${disk} for ${source}${snapshot ? `, which pinned ${snapshot}` : ''}`,
      );
      invocation.finish({ data: { released }, text: lines.join('\n') });
    });
  withExamples(
    withOutputOptions(withSshOptions(withSeriesOptions(withConfigOptions(command)))),
    'snapferry unpin /home /mnt/old-disk',
    'snapferry unpin /mnt/backup --disk 0b5c3f0e-6f4e-4a55-9a3c-2f7d1d6f9b11',
  );
}
