import { formatBytes } from '../../base/units.js';
import { formatTimestamp } from '../../plan/names.js';
import type { FileVersion } from '../../recover/versions.js';

export function versionRow({ modified, type, size_bytes, backups }: FileVersion): string[] {
  return [
    formatTimestamp(Date.parse(modified), '%F %T'),
    type === 'file' ? formatBytes(size_bytes) : type,
    backups.length > 1 ? `${backups[0]} to ${backups.at(-1)}` : `${backups[0]}`,
  ];
}
