import type { Command } from 'commander';
import { formatBytes, formatSeconds, parseSize } from '../../base/units.js';
import { type ReadFlags, targetFromFlags } from '../../config/flags.js';
import { parseMoment } from '../../config/moment.js';
import type { RestoreReport, RestoreRequest } from '../../recover/restore/restore.js';
import type { Invocation, OutputFlags } from '../invocation.js';
import { withReadOptions } from '../job-options.js';
import { parsedBy, withExamples, withOutputOptions } from '../options.js';

type Flags = RestoreRequest & ReadFlags & OutputFlags;

function restoreText({ snapshot, path, parent, stream_bytes, seconds, nested, replaced }: RestoreReport): string {
  const sent = stream_bytes > 0 ? `, ${formatBytes(stream_bytes)} sent` : '';
  return [
    `Restored ${snapshot} to ${path} in ${formatSeconds(seconds)}${sent}${parent ? `, on top of this machine's copy of ${parent}` : ''}`,
    ...nested.map((each) => `  with the nested subvolume ${each}`),
    ...(replaced ? [`What was there is now ${replaced}`] : []),
  ].join('\n');
}

export function defineRestore(program: Command, invocation: Invocation): void {
  const command = program
    .command('restore')
    .description('bring a backup back as a writable subvolume, or get files out of it')
    .argument('<backups>', 'a target, or a snapshot folder')
    .argument('<new-path>')
    .option('--snapshot <name>', 'this backup; by default the newest')
    .option(
      '--before <time>',
      'the newest from this local time or earlier, such as "2025-01-31 18:00", or this long ago, such as 3d',
      parsedBy(parseMoment),
    )
    .option('--path <subpath>', 'only this file or directory, onto any filesystem')
    .option('--replace', 'swap with an existing subvolume, which is kept under another name')
    .option('-I, --no-incremental', 'build on no local snapshot, for when local data may be damaged')
    .option('--rate-limit <rate>', 'bytes a second, such as 30M', parsedBy(parseSize))
    .action(async (backups: string, newPath: string, flags: Flags) => {
      const config = targetFromFlags(backups, flags);
      const context = await invocation.open(flags);
      const { restoreBackup } = await import('../../recover/restore/restore.js');
      const report = await restoreBackup(config, newPath, flags, context);
      invocation.finish({ data: report, text: restoreText(report) });
    });
  withExamples(
    withOutputOptions(withReadOptions(command)),
    'snapferry restore /mnt/backup /mnt/pool/home',
    'snapferry restore --before 3d --path alice/thesis.tex ssh://nas/backups/laptop /tmp/thesis.tex',
    'snapferry restore --age-identity key.txt rclone:s3:bucket/laptop /mnt/pool/home',
  );
}
