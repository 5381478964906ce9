import { type Command, Option } from 'commander';
import { usageError } from '../../base/errors.js';
import type { DiskRequest } from '../../disks/init/init.js';
import { CHECKSUMS, PROFILES } from '../../disks/init/settings.js';
import type { Invocation, OutputFlags } from '../invocation.js';
import { withExamples, withOutputOptions } from '../options.js';

type Flags = OutputFlags & Omit<DiskRequest, 'confirm'> & { yes?: boolean };

const EXAMPLES = [
  'snapferry disk init --label offsite /dev/sdx',
  'snapferry disk init --checksum xxhash --data raid1 /dev/sdx /dev/sdy',
  'snapferry disk init --force --dry-run /dev/sdx',
];

const commaSeparated = (text: string, earlier: string[] = []): string[] => [
  ...earlier,
  ...text.split(/[\s,]+/).filter(Boolean),
];

async function ask(question: string, signal: AbortSignal): Promise<boolean> {
  if (!process.stdin.isTTY)
    throw usageError(
      'erasing must be confirmed, and there is no terminal to ask on',
      'Add --yes. Nothing was changed.',
    );
  const { createInterface } = await import('node:readline');
  process.stderr.write(question);
  for await (const line of createInterface({ input: process.stdin, terminal: false, signal })) {
    process.stdin.destroy();
    return line.trim().toLowerCase() === 'yes';
  }
  return false;
}

export function defineDisk(program: Command, invocation: Invocation): void {
  const disk = program.command('disk').description('prepare a backup disk');
  const init = disk
    .command('init')
    .description('make a btrfs filesystem for backups, and print the config lines for it')
    .argument('<device...>', 'block devices or image files, which together become one filesystem')
    .option('-L, --label <label>', "the filesystem's label", 'backup')
    .addOption(new Option('--checksum <kind>', 'for data and metadata').choices(CHECKSUMS).default('crc32c'))
    .addOption(new Option('-d, --data <profile>', 'by default single, or raid1 on several devices').choices(PROFILES))
    .addOption(new Option('-m, --metadata <profile>', 'by default dup, or raid1 on several devices').choices(PROFILES))
    .option('-O, --features <list>', 'features of mkfs.btrfs, such as quota,^no-holes; repeatable', commaSeparated)
    .option('-M, --mixed', 'keep data and metadata in the same chunks; the default under 1 GiB')
    .option('--no-mixed', 'keep them apart even on a tiny device')
    .option('-f, --force', 'erase a filesystem or partition table, after asking')
    .option('-y, --yes', 'with --force, do not ask')
    .option('--dry-run', 'check the devices and show the mkfs.btrfs command')
    .action(async (devices: string[], flags: Flags) => {
      const context = await invocation.open(flags);
      const [{ initDisk }, { configLines, diskText, erasureQuestion }] = await Promise.all([
        import('../../disks/init/init.js'),
        import('../text/disk.js'),
      ]);
      const confirm: DiskRequest['confirm'] = async (holding) =>
        flags.yes ?? ask(erasureQuestion(holding), context.signal);
      const report = await initDisk(devices, { ...flags, confirm }, context);
      invocation.finish({
        data: { ...report, config: report.uuid && configLines(report.uuid, report.label) },
        text: diskText(report),
      });
    });
  withExamples(withOutputOptions(init), ...EXAMPLES);
  withExamples(disk, ...EXAMPLES);
}
