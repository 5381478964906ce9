import { append } from '../../base/collections.js';
import { plural, printable } from '../../base/text.js';
import type { VerifyRequest } from '../../recover/verify/check.js';
import type { BackupVerdict, VerifyReport } from '../../recover/verify/verify.js';

const INDENT = `\n${' '.repeat(9)}`;

function verdictText(verdict: BackupVerdict, { level, dryRun }: VerifyRequest): string {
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

export function verifyText({ location, backups, unchecked }: VerifyReport, request: VerifyRequest): string {
  const byStore = new Map<string, string[]>();
  for (const each of backups) append(byStore, each.location, verdictText(each, request));
  const isOneStore = byStore.size === 1 && byStore.has(location);
  const lines = [...byStore].flatMap(([store, verdicts]) =>
    isOneStore ? verdicts : [`${printable(store)}:`, ...verdicts],
  );
  return [
    ...lines,
    ...(unchecked > 0 ? [`The time is up, with ${plural(unchecked, 'backup')} left for the next turn.`] : []),
  ].join('\n');
}
