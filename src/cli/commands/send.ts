import type { Command } from 'commander';
import type { Invocation } from '../invocation.js';
import { count, repeatable, withExamples } from '../options.js';

interface Flags {
  parent?: string;
  cloneSource?: string[];
  file?: string;
  omitEnd?: boolean;
  proto?: number;
  compressedData?: boolean;
  data: boolean;
  quiet?: boolean;
  verbose?: boolean;
}

export function defineSend(program: Command, invocation: Invocation): void {
  const command = program
    .command('send')
    .description('write the send stream of read-only snapshots, like btrfs send')
    .argument('<snapshot...>')
    .option('-p, --parent <snapshot>', 'send only the difference from this snapshot')
    .option('-c, --clone-source <snapshot>', 'the receiver has this snapshot too; repeatable', repeatable)
    .option('-f, --file <file>', 'write to this file, not to stdout')
    .option('-e, --omit-end', 'join several snapshots under one header and one end command')
    .option('--proto <version>', 'the stream version: 1 (default), 2, or 0 for the highest', count)
    .option('--compressed-data', 'send compressed extents as they are; implies --proto 2')
    .option('--no-data', 'send metadata only; such a stream cannot be received')
    .option('-q, --quiet', 'print only errors')
    .option('-v, --verbose', 'say more')
    .action(async (snapshots: string[], flags: Flags) => {
      const context = await invocation.open({ quiet: flags.quiet, verbosity: flags.verbose ? 'debug' : undefined });
      const { sendStreams } = await import('../../streams/send.js');
      await sendStreams({ ...flags, snapshots, cloneSources: flags.cloneSource ?? [], noData: !flags.data }, context);
      invocation.finish({});
    });
  withExamples(
    command,
    'snapferry send /home/.snapshots/monday | btrfs receive /mnt/backup',
    'snapferry send --compressed-data -p /home/.snapshots/monday -f tuesday.btrfs /home/.snapshots/tuesday',
  );
}
