import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { usageError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { doubtAbout, parsePolicy } from '../../config/policy.js';
import type { ServeOptions } from '../../hosts/serve/options.js';
import { parseQgroupId } from '../../native/space.js';
import { doubtAboutServerPolicy } from '../../plan/arrival.js';
import type { Invocation } from '../invocation.js';
import { parsedBy, withExamples } from '../options.js';

export function defineServe(program: Command, invocation: Invocation): void {
  const command = program
    .command('serve')
    .description("be the far side of another machine's snapferry, on stdin and stdout")
    .option('--root <dir>', 'confine the client to this directory', (path) => resolve(path))
    .addOption(new Option('--append-only', 'let the client add backups, but not delete any').conflicts('readOnly'))
    .option('--read-only', 'let the client change nothing')
    .addOption(
      new Option(
        '--keep-backups <policy>',
        'prune after each push, by time of arrival; such as min=2d,daily=14,monthly=12',
      )
        .argParser(parsedBy(parsePolicy))
        .conflicts('readOnly'),
    )
    .addOption(
      new Option('--qgroup <id>', "the qgroup that all the client's backups join, such as 1/100")
        .argParser(parsedBy(parseQgroupId))
        .conflicts('readOnly'),
    )
    .option('--log-file <file>', 'append what the server prunes to this file, as JSON lines')
    .action(async ({ logFile, ...options }: ServeOptions & { logFile?: string }) => {
      const { root, keepBackups: policy } = options;
      // A client that can write any file can also lift its own limits.
      if (root === undefined && (options.appendOnly || options.readOnly))
        throw usageError('--append-only and --read-only need --root');
      if (root === undefined && (policy || options.qgroup !== undefined))
        throw usageError('--keep-backups and --qgroup need --root');
      if (root !== undefined && !statSync(root, { throwIfNoEntry: false })?.isDirectory())
        throw usageError(`${quote(root)} is not a directory`);
      // The client keeps what is printed here only to explain a lost link.
      const context = await invocation.open({ quiet: true }, { file: logFile });
      const doubt = policy && (doubtAbout(policy, [policy]) ?? doubtAboutServerPolicy(policy));
      if (doubt) context.log.warning(`--keep-backups: ${doubt}`);
      const steward =
        policy || options.appendOnly
          ? (await import('../../backup/server/steward.js')).makeSteward(options, context)
          : undefined;
      const { serve } = await import('../../hosts/serve/server.js');
      await serve(options, steward, context.signal);
      invocation.finish({});
    });
  withExamples(
    command,
    'restrict,command="snapferry serve --root /backups/laptop --append-only" ssh-ed25519 AAAA...',
    'snapferry serve --root /backups/laptop --append-only --keep-backups min=2d,daily=14 --qgroup 1/100',
  );
}
