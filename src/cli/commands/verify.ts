import { type Command, Option } from 'commander';
import { SnapferryError } from '../../base/errors.js';
import { plural, printable } from '../../base/text.js';
import { type ReadFlags, targetFromFlags } from '../../config/flags.js';
import type { BackupVerdict, VerifyRequest } from '../../recover/verify/check.js';
import type { VerifyReport } from '../../recover/verify/verify.js';
import type { Invocation, OutputFlags } from '../invocation.js';
import { withReadOptions } from '../job-options.js';
import { withExamples, withOutputOptions } from '../options.js';

type Flags = VerifyRequest & ReadFlags & OutputFlags;

function verdictText({ name, compared, problems }: BackupVerdict, level: VerifyReport['level']): string {
  const remark = level !== 'full' ? '' : compared ? ' (equals its snapshot)' : ' (no snapshot to compare with)';
  const lines = problems.map(
    ({ path, problem }) => `\n         ${path === '.' ? '' : `${printable(path)}: `}${problem}`,
  );
  return problems.length === 0
    ? `ok       ${printable(name)}${remark}`
    : `DAMAGED  ${printable(name)}${lines.join('')}`;
}

export function defineVerify(program: Command, invocation: Invocation): void {
  const levels =
    'metadata: identities and chains; stream: also every stored byte; full: also compare with the snapshots';
  const command = program
    .command('verify')
    .description('check backups, and name the damaged files')
    .argument('<location>', 'a target')
    .addOption(new Option('--level <level>', levels).choices(['metadata', 'stream', 'full']).default('stream'))
    .option('--snapshot <name>', 'only this backup')
    .option('--source <path>', 'where the snapshots are, if not where the target has on record')
    .action(async (location: string, flags: Flags) => {
      const config = targetFromFlags(location, flags);
      const context = await invocation.open(flags);
      const { verifyLocation } = await import('../../recover/verify/verify.js');
      const report = await verifyLocation(config, flags, context);
      const damaged = report.backups.filter(({ problems }) => problems.length > 0).length;
      const reasons = [
        ...(damaged > 0 ? [`${damaged} of ${plural(report.backups.length, 'backup')} damaged`] : []),
        ...report.problems,
      ];
      const error =
        reasons.length > 0 ? new SnapferryError('DAMAGED', `${report.location}: ${reasons.join('; ')}`) : undefined;
      invocation.finish({
        data: report,
        text: report.backups.map((each) => verdictText(each, report.level)).join('\n'),
        error,
      });
    });
  withExamples(
    withOutputOptions(withReadOptions(command)),
    'snapferry verify /mnt/backup',
    'snapferry verify --level full --age-identity key.txt raw:///mnt/usb/laptop',
  );
}
