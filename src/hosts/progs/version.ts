import { SnapferryError } from '../../base/errors.js';

/** The first whose `subvolume show` has the received UUID, and that has `send --no-data` and `receive -m`. */
export const OLDEST_PROGS = '4.1';

/** From `btrfs --version`, which has said "Btrfs v3.12" and "btrfs-progs v6.2". Undefined for a build that names none. */
export const parseVersion = (text: string): string | undefined => /btrfs\S* v?(\d+\.\d+(?:\.\d+)?)/i.exec(text)?.[1];

const unsupported = (message: string): SnapferryError =>
  new SnapferryError('UNSUPPORTED', message, {
    hint: 'Upgrade btrfs-progs there, or install snapferry there. For a target, raw+ssh:// needs neither.',
  });

/** A vendor may have added what 4.1 brought, and kept the number 4.0. The help texts show that. */
export const hasBackports = (version: string | undefined, sendHelp: string, receiveHelp: string): boolean =>
  /^4\.0\b/.test(version ?? '') && sendHelp.includes('--no-data') && /^\s*-m\b/m.test(receiveHelp);

export function requireRecentProgs(host: string, version: string | undefined): void {
  if (version !== undefined && version.localeCompare(OLDEST_PROGS, 'en', { numeric: true }) < 0)
    throw unsupported(`${host} has btrfs-progs ${version}, and ${OLDEST_PROGS} or later is needed`);
}

/** 6.1 lists no UUIDs, so no backup would be recognised. Some distributions mended it under the same number. */
export function requireUuids(
  host: string,
  version: string | undefined,
  listed: readonly { uuid: string | null }[],
): void {
  if (version === '6.1' && listed.length > 0 && listed.every(({ uuid }) => uuid === null))
    throw unsupported(
      `${host} has btrfs-progs 6.1, which lists subvolumes without their UUIDs; 6.1.1 or later is needed`,
    );
}
