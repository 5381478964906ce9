import type { Command } from 'commander';
import { usageError } from '../../base/errors.js';
import type { Invocation } from '../invocation.js';
import { count, repeatable, withExamples } from '../options.js';

interface Flags {
  file?: string;
  stopAtEnd?: boolean;
  chroot?: boolean;
  mount?: string;
  maxErrors: number;
  forceDecompress?: boolean;
  skipXattr?: string[];
  dump?: boolean;
  quiet?: boolean;
  verbose: number;
}

export function defineReceive(program: Command, invocation: Invocation): void {
  const command = program
    .command('receive')
    .description('build subvolumes from a send stream, like btrfs receive')
    .argument('[directory]')
    .option('-f, --file <file>', 'read this file, not stdin')
    .option('-e, --stop-at-end', 'stop after the first end command, and leave the rest unread')
    .option('-C, --chroot', 'take parents and clone sources only from under the directory')
    .option('-m, --mount <path>', "where the filesystem's top is mounted; rarely needed")
    .option(
      '-E, --max-errors <count>',
      'stop at this many errors, 0 for never; what had errors is not marked received',
      count,
      1,
    )
    .option('--force-decompress', 'write compressed extents as plain data')
    .option('--skip-xattr <name>', 'leave this xattr out where the filesystem rejects it; repeatable', repeatable)
    .option('--dump', 'check the stream and print its commands; change nothing')
    .option('-q, --quiet', 'print only errors')
    .option('-v, --verbose', 'say more; twice, print each command', (_value: string, level: number) => level + 1, 0)
    .action(async (directory: string | undefined, flags: Flags) => {
      const context = await invocation.open({ quiet: flags.quiet, verbosity: flags.verbose > 0 ? 'debug' : undefined });
      const { dumpStreams, receiveStreams } = await import('../../streams/receive.js');
      if (flags.dump) await dumpStreams(flags, context);
      else if (directory === undefined) throw usageError('receive needs the directory to receive into, or --dump');
      else await receiveStreams({ ...flags, directory, traceCommands: flags.verbose > 1 }, context);
      invocation.finish({});
    });
  withExamples(
    command,
    'btrfs send /home/.snapshots/monday | snapferry receive /mnt/backup',
    'snapferry receive --dump -f tuesday.btrfs',
  );
}
