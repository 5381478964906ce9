import type { Command } from 'commander';
import { formatBytes } from '../../base/units.js';
import type { ChangeReport, DiffReport } from '../../recover/diff.js';
import type { Invocation, OutputFlags } from '../invocation.js';
import { count, withExamples, withOutputOptions } from '../options.js';
import { table } from '../table.js';

type Flags = OutputFlags & { top: number; summary?: boolean };

function changeRow({ kind, path, from, is_directory, bytes }: ChangeReport): string[] {
  const name = `${from === undefined ? '' : `${from} -> `}${path}${is_directory ? '/' : ''}`;
  return [kind, bytes > 0 ? formatBytes(bytes).padStart(11) : '', name];
}

function diffText({ changes, counts, total_bytes, largest_directories }: DiffReport, summary: boolean): string {
  const totals = Object.entries(counts).map(([kind, number]) => `${number} ${kind}`);
  const largest = table(largest_directories.map(({ path, bytes }) => [formatBytes(bytes).padStart(11), path]));
  const parts = [summary ? '' : table(changes.map(changeRow)), largest && `Largest directories:\n${largest}`];
  return [...parts, `${totals.join(', ')}; ${formatBytes(total_bytes)} of new data`].filter(Boolean).join('\n\n');
}

export function defineDiff(program: Command, invocation: Invocation): void {
  const command = program
    .command('diff')
    .description('show what changed between two snapshots, and where the bytes are')
    .argument('<older>')
    .argument('<newer>')
    .option('--top <count>', 'how many of the largest directories to show', count, 10)
    .option('--summary', 'leave out the list of files')
    .action(async (older: string, newer: string, flags: Flags) => {
      const context = await invocation.open(flags);
      const { diffSnapshots } = await import('../../recover/diff.js');
      const report = await diffSnapshots(older, newer, flags.top, context);
      invocation.finish({
        data: flags.summary ? { ...report, changes: undefined } : report,
        text: diffText(report, flags.summary === true),
      });
    });
  withExamples(
    withOutputOptions(command),
    'snapferry diff /home/.snapshots/home-20250101-120000 /home/.snapshots/home-20250102-120000',
  );
}
