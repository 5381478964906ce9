import type { FreedReport, Method, RunReport, TransferReport } from '../../backup/run-report.js';
import { append } from '../../base/collections.js';
import { plural, printable } from '../../base/text.js';
import { formatBytes, formatSeconds } from '../../base/units.js';
import { table } from '../table.js';
import { excludedText } from './excluded.js';

const METHOD_WORDS: Record<Method, string> = {
  exact: 'exact',
  'temporary-snapshot': 'as of now',
  approximate: 'approximate',
};

export interface PricedRow {
  name: string;
  parent: string | null | undefined;
  fullBecause?: string | undefined;
  streamBytes: number;
  method: Method;
  targetBytes: number | null | undefined;
  seconds: number | null | undefined;
}

export function pricedRow({
  name,
  parent,
  fullBecause,
  streamBytes,
  method,
  targetBytes,
  seconds,
}: PricedRow): string[] {
  return [
    name,
    parent ? `from ${parent}` : 'full',
    `${formatBytes(streamBytes)} to send (${METHOD_WORDS[method]})`,
    typeof targetBytes === 'number' ? `about ${formatBytes(targetBytes)} at the target` : '',
    typeof seconds === 'number' ? `about ${formatSeconds(seconds)}` : '',
    fullBecause ? `because ${fullBecause}` : '',
  ];
}

function sections<T>(items: readonly T[], heading: (item: T) => string, row: (item: T) => string[]): string[] {
  const groups = new Map<string, string[][]>();
  for (const item of items) append(groups, heading(item), row(item));
  return [...groups].map(([title, rows]) => `${title}\n${table(rows, '  ')}`);
}

const transferRow = (each: TransferReport): string[] =>
  pricedRow({
    name: each.snapshot,
    parent: each.parent,
    fullBecause: each.full_because,
    streamBytes: each.stream_bytes,
    method: each.method ?? 'approximate',
    targetBytes: each.target_bytes,
    seconds: each.expected_seconds,
  });

function freedLine({ location, count, bytes, note }: FreedReport): string {
  const deleting = `${plural(count, 'deletion')} in ${location}`;
  const figure =
    bytes === null ? `What ${deleting} would free is not known` : `${deleting} would free ${formatBytes(bytes)}`;
  return printable(note ? `${figure}: ${note}.` : `${figure}.`);
}

/** The plan of a dry run. With `allVerdicts`, also why each snapshot that stays does. */
export function dryRunText(
  { snapshots, transfers, retention, errors, freed = [], excluded_files = [] }: RunReport,
  allVerdicts: boolean,
): string {
  const planned = transfers.filter(({ status }) => status === 'planned');
  const pruned = new Set(retention.filter(({ action }) => action === 'delete').map(({ location }) => location));
  const verdicts = retention.filter(({ location }) => allVerdicts || pruned.has(location));
  const parts = [
    ...snapshots.map(({ path }) => `Would take the snapshot ${path}`),
    ...excluded_files.map(excludedText),
    ...sections(planned, ({ target }) => `Would send to ${target}:`, transferRow),
    ...sections(
      verdicts,
      ({ location }) => `In ${location}:`,
      ({ action, name, reasons }) => [action, name, reasons.join(', ')],
    ),
    ...freed.filter(({ count }) => count > 0).map(freedLine),
  ];
  return parts.length === 0 && errors.length === 0 ? 'Nothing to do.' : parts.join('\n');
}
