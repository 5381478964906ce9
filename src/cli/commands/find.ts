import type { Command } from 'commander';
import { SnapferryError } from '../../base/errors.js';
import { listSome, printable, quote } from '../../base/text.js';
import { type ReadFlags, targetFromFlags } from '../../config/flags.js';
import type { FindReport, FindRequest } from '../../recover/find.js';
import type { Invocation, OutputFlags } from '../invocation.js';
import { withReadOptions } from '../job-options.js';
import { asTyped, withExamples, withOutputOptions } from '../options.js';
import { table } from '../table.js';
import { versionRow } from '../text/versions.js';

type Flags = Omit<FindRequest, 'pattern'> & ReadFlags & OutputFlags;

// Node cannot hold a much longer text.
const MOST_NAMES_IN_JSON = 5_000_000;

function findText({ matches }: FindReport): string {
  const blocks = matches.map(({ path, versions, gone_since }) =>
    [printable(path), table(versions.map(versionRow), '  '), gone_since && `  gone since ${printable(gone_since)}`]
      .filter(Boolean)
      .join('\n'),
  );
  return blocks.join('\n');
}

function findError({ location, pattern, matches, unsearched }: FindReport): SnapferryError | undefined {
  const places = unsearched.map(({ backup, path }) => (path === '.' ? backup : `${quote(path)} in ${backup}`));
  if (places.length > 0) return new SnapferryError('PARTIAL', `these could not be searched: ${listSome(places)}`);
  if (matches.length > 0) return undefined;
  return new SnapferryError('NOT_FOUND', `no backup in ${quote(location)} has a path that fits ${quote(pattern)}`, {
    hint: /[*?[]/.test(pattern) ? undefined : `For part of a name, use ${quote(`*${pattern}*`)}.`,
  });
}

export function defineFind(program: Command, invocation: Invocation): void {
  const command = program
    .command('find')
    .description('find files in all backups, and show when each changed')
    .argument('<pattern>', "a glob for a file's name or the end of its path; with / in front, for all of the path")
    .argument('<store>', 'a target, or a snapshot folder')
    .option('-i, --ignore-case', 'let upper and lower case match each other')
    .action(async (pattern: string, store: string, flags: Flags) => {
      const config = targetFromFlags(store, flags);
      const context = await invocation.open(flags);
      const { findPaths } = await import('../../recover/find.js');
      const report = await findPaths(config, { ...flags, pattern: asTyped(pattern) }, context);
      const names = report.matches
        .flatMap(({ versions }) => versions)
        .reduce((sum, { backups }) => sum + backups.length, 0);
      if (flags.json && names > MOST_NAMES_IN_JSON)
        throw new SnapferryError(
          'BAD_INPUT',
          'too many paths match in too many backups for --json; use a narrower pattern',
        );
      invocation.finish({ data: report, text: flags.json ? '' : findText(report), error: findError(report) });
    });
  withExamples(
    withOutputOptions(withReadOptions(command)),
    "snapferry find 'thesis*.tex' /mnt/backup",
    "snapferry find -i 'alice/**/*.jpg' ssh://nas/backups/laptop",
  );
}
