import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { usageError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import type { ServeOptions } from '../../hosts/serve/permissions.js';
import type { Invocation } from '../invocation.js';
import { withExamples } from '../options.js';

export function defineServe(program: Command, invocation: Invocation): void {
  const command = program
    .command('serve')
    .description("be the far side of another machine's snapferry, on stdin and stdout")
    .option('--root <dir>', 'confine the client to this directory', (path) => resolve(path))
    .addOption(new Option('--append-only', 'let the client add backups, but not delete any').conflicts('readOnly'))
    .option('--read-only', 'let the client change nothing')
    .action(async (options: ServeOptions) => {
      const { root } = options;
      // A client that can write any file can also lift its own limits.
      if (root === undefined && (options.appendOnly || options.readOnly))
        throw usageError('--append-only and --read-only need --root');
      if (root !== undefined && !statSync(root, { throwIfNoEntry: false })?.isDirectory())
        throw usageError(`${quote(root)} is not a directory`);
      const { signal } = await invocation.open({});
      const { serve } = await import('../../hosts/serve/server.js');
      await serve(options, signal);
      invocation.finish({});
    });
  withExamples(command, 'restrict,command="snapferry serve --root /backups/laptop --append-only" ssh-ed25519 AAAA...');
}
