import { printable, quote, shellQuote } from '../../base/text.js';
import { formatBytes } from '../../base/units.js';
import { tomlString } from '../../config/template.js';
import type { ExaminedDevice } from '../../disks/init/examine.js';
import type { DiskReport } from '../../disks/init/init.js';

export function erasureQuestion(holding: readonly ExaminedDevice[]): string {
  const lines = holding.map(
    ({ path, size_bytes, signatures }) => `  ${quote(path)}, ${formatBytes(size_bytes)}: ${signatures.join(', ')}\n`,
  );
  return `This erases for good:\n${lines.join('')}Type "yes" to go on: `;
}

/** The target that mounts the new filesystem for each run. */
export function configLines(uuid: string, label: string): string {
  const name = label.replace(/[^\p{L}\p{N}_-]+/gu, '-') || uuid;
  return [
    '[[volumes.targets]]',
    `path = ${tomlString(`/mnt/${name}`)}`,
    `filesystem_uuid = "${uuid}"`,
    'mount_options = "noatime,compress=zstd"',
    '# optional = true  # skip it while the disk is away',
  ].join('\n');
}

export function diskText({ uuid, label, checksum, data, metadata, mixed, devices, command }: DiskReport): string {
  if (uuid === null) return printable(`Would run: ${command.map(shellQuote).join(' ')}`);
  const layout = mixed ? `data and metadata mixed, ${data}` : `data ${data}, metadata ${metadata}`;
  // Comments, so that all of the output can be appended to the config file.
  return [
    `# Made ${quote(label)} on ${devices.map(({ path }) => quote(path)).join(', ')}: ${layout}, ${checksum} checksums.`,
    '# Put these lines under each [[volumes]] that goes to it:',
    configLines(uuid, label),
  ].join('\n');
}
