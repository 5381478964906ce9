import { listSome, printable, quote } from '../../base/text.js';
import { formatBytes, formatSeconds } from '../../base/units.js';
import type { Check, ImageReport } from '../../image/report.js';
import { table } from '../table.js';

export function checksText(checks: readonly Check[]): string {
  return table(checks.map(({ status, what, detail }) => [status, detail ? `${what}: ${detail.split('\n')[0]}` : what]));
}

function sizeText({ image_bytes, exact }: ImageReport): string {
  return exact ? `${formatBytes(image_bytes)} (${image_bytes} bytes)` : `about ${formatBytes(image_bytes)}`;
}

function layoutText({ partitions }: ImageReport): string {
  const rows = partitions.map(({ number, start_bytes, size_bytes, filesystem, mount_point }) => [
    String(number),
    formatBytes(start_bytes),
    formatBytes(size_bytes),
    filesystem,
    mount_point ?? '',
  ]);
  return table([['PARTITION', 'START', 'SIZE', 'CONTENT', 'MOUNTED AT'], ...rows], '  ');
}

export function planText(report: ImageReport): string {
  const { patterns, mounts, subvolumes } = report.left_out;
  const leftOut = [
    ...patterns.map((pattern) => [pattern, 'excluded']),
    ...mounts.map(({ path, source, type }) => [path, `another filesystem (${type}, ${source})`]),
    ...subvolumes.map((path) => [path.slice(1), 'a snapshot or an excluded subvolume']),
  ];
  return [
    `Would ${report.action} ${quote(report.image)} from ${report.disk} (${report.table.toUpperCase()}): ${sizeText(report)}`,
    layoutText(report),
    ...(leftOut.length > 0 ? ['Left out:', table(leftOut, '  ')] : []),
    `The root filesystem ${report.expand ? 'grows to fill its disk' : 'keeps its size'} at first boot.`,
  ].join('\n');
}

export function resultText(report: ImageReport): string {
  const { checks = [], rewritten = [], compressed, seconds } = report;
  const { subvolumes } = report.left_out;
  const done = report.action === 'create' ? 'Created' : 'Updated';
  return [
    seconds !== undefined &&
      `${done} and verified ${quote(report.image)} in ${formatSeconds(seconds)}: ${sizeText(report)}`,
    layoutText(report),
    subvolumes.length > 0 && `Subvolumes left out: ${listSome(subvolumes.map((path) => printable(path.slice(1))))}`,
    rewritten.length > 0 && `New ids written to: ${rewritten.map(printable).join(', ')}`,
    compressed && `Compressed copy: ${quote(compressed.path)}, ${formatBytes(compressed.bytes)}`,
    checksText(checks.filter(({ status }) => status !== 'ok')),
  ]
    .filter(Boolean)
    .join('\n');
}
