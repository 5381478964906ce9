import { printable } from '../../base/text.js';
import { formatBytes, formatSeconds } from '../../base/units.js';
import type { RestoreReport } from '../../recover/restore/restore.js';

const onTopOf = ({ parent }: RestoreReport): string => (parent ? `, on top of this machine's copy of ${parent}` : '');

function previewLines(report: RestoreReport): string[] {
  const { backups, snapshot, path, nested, stream_bytes, required_bytes = 0, available_bytes = 0 } = report;
  return [
    `Would restore ${snapshot} from ${backups} to ${path}`,
    ...nested.map((each) => `  with the nested subvolume ${each}`),
    `Would send ${formatBytes(stream_bytes)}${onTopOf(report) || ', with no parent'}`,
    `It needs ${formatBytes(required_bytes)} of the ${formatBytes(available_bytes)} that are free, so it ${report.fits ? 'fits' : 'does not fit'}`,
    report.would_replace
      ? `Would replace the subvolume ${report.would_replace}, and keep it under another name`
      : 'Would replace nothing',
    ...report.moved.map((each) => `  Its subvolume ${each} would move into the new one`),
  ];
}

function resultLines(report: RestoreReport): string[] {
  const { snapshot, path, stream_bytes, seconds, nested, replaced, moved, incomplete } = report;
  const sent = stream_bytes > 0 ? `, ${formatBytes(stream_bytes)} sent` : '';
  const done = incomplete.length > 0 ? 'Salvaged' : 'Restored';
  return [
    `${done} ${snapshot} to ${path} in ${formatSeconds(seconds)}${sent}${onTopOf(report)}`,
    ...nested.map((each) => `  with the nested subvolume ${each}`),
    ...(replaced ? [`What was there is now ${replaced}`] : []),
    ...moved.map((each) => `  Its subvolume ${each} has moved into the new one`),
    ...incomplete.map((each) => `INCOMPLETE  ${each.path}: ${each.problem}`),
  ];
}

export const restoreText = (report: RestoreReport): string =>
  (report.dry_run ? previewLines(report) : resultLines(report)).map(printable).join('\n');
