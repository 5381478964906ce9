import { type Command, Option } from 'commander';
import { SnapferryError, usageError } from '../../base/errors.js';
import { plural, printable } from '../../base/text.js';
import { type ReadFlags, targetFromFlags } from '../../config/flags.js';
import type { VerifyRequest } from '../../recover/verify/check.js';
import type { BackupVerdict, VerifyReport } from '../../recover/verify/verify.js';
import type { Invocation, OutputFlags } from '../invocation.js';
import { withReadOptions, withRecipientOptions } from '../job-options.js';
import { repeatable, withExamples, withOutputOptions } from '../options.js';

type Flags = VerifyRequest & ReadFlags & OutputFlags & { source?: string[] };

const INDENT = `\n${' '.repeat(9)}`;

function verdictText(verdict: BackupVerdict, { level, dryRun }: Flags): string {
  const { name, compared, problems, source_problems, repaired, not_repaired_because: reason } = verdict;
  const lines = (findings: typeof problems, side = ''): string =>
    findings
      .map(({ path, problem }) => `${INDENT}${side}${path === '.' ? '' : `${printable(path)}: `}${problem}`)
      .join('');
  const ofSource = lines(source_problems, 'in the source, ');
  if (problems.length > 0) {
    const outlook = repaired ? `${INDENT}It can be repaired.` : '';
    const refusal = reason && `${INDENT}It ${dryRun ? 'cannot be' : 'was not'} repaired: ${reason}`;
    return `DAMAGED  ${printable(name)}${lines(problems)}${ofSource}${refusal ?? outlook}`;
  }
  const comparison = ofSource
    ? ' (its snapshot has faults)'
    : compared
      ? ' (equals its snapshot)'
      : ' (no snapshot to compare with)';
  return `${repaired ? 'repaired' : 'ok      '} ${printable(name)}${level === 'full' ? comparison : ''}${ofSource}`;
}

function verifyError({ location, backups, problems }: VerifyReport, { repair }: Flags): SnapferryError | undefined {
  const damaged = backups.filter((each) => each.problems.length > 0).length;
  const reasons = [...(damaged > 0 ? [`${damaged} of ${plural(backups.length, 'backup')} damaged`] : []), ...problems];
  const hint =
    damaged > 0 && !repair
      ? '`verify --repair` heals what it can, and `restore --salvage` gets back what is sound. New backups do not inherit the damage.'
      : undefined;
  if (reasons.length > 0) return new SnapferryError('DAMAGED', `${location}: ${reasons.join('; ')}`, { hint });
  const rotten = backups.filter((each) => each.source_problems.length > 0).length;
  if (rotten === 0) return undefined;
  return new SnapferryError(
    'UNREADABLE',
    `no fault was found in ${location}, but the source has faults in ${plural(rotten, 'snapshot')}`,
    { hint: 'Run `btrfs scrub` on the source, and restore the files that it cannot mend.' },
  );
}

export function defineVerify(program: Command, invocation: Invocation): void {
  const levels =
    'metadata: identities and chains; stream: also every stored byte; full: also compare with the snapshots';
  const command = program
    .command('verify')
    .description('check backups, name the damaged files, and repair them')
    .argument('<location>', 'a target')
    .addOption(new Option('--level <level>', levels).choices(['metadata', 'stream', 'full']).default('stream'))
    .option('--snapshot <name>', 'only this backup')
    .option('--source <location>', 'where the snapshots are, or for --repair other backups; repeatable', repeatable)
    .option('--repair', 'make each damaged backup anew, from its snapshot or from sound copies of what it lost')
    .option('--dry-run', 'with --repair, only show what could be repaired')
    .action(async (location: string, flags: Flags) => {
      if (flags.dryRun && !flags.repair) throw usageError('--dry-run needs --repair');
      const config = targetFromFlags(location, flags);
      const sources = flags.source?.map((text) => targetFromFlags(text, flags));
      const context = await invocation.open(flags);
      const { verifyLocation } = await import('../../recover/verify/verify.js');
      const report = await verifyLocation(config, { ...flags, sources }, context);
      const text = report.backups.map((each) => verdictText(each, flags)).join('\n');
      invocation.finish({ data: report, text, error: verifyError(report, flags) });
    });
  withRecipientOptions(command.optionsGroup('For repairing encrypted archives:')).optionsGroup('Options:');
  withExamples(
    withOutputOptions(withReadOptions(command)),
    'snapferry verify /mnt/backup',
    'snapferry verify --repair ssh://nas/backups/laptop',
    'snapferry verify --level full --age-identity key.txt raw:///mnt/usb/laptop',
  );
}
