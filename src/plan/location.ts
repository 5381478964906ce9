import { join } from 'node:path';

export interface SshHost {
  user: string | undefined;
  host: string;
  port: number | undefined;
}

/** A path on a btrfs filesystem, here or on an ssh host. */
export interface BtrfsLocation {
  kind: 'btrfs';
  ssh?: SshHost | undefined;
  path: string;
}

export type ArchiveLocation =
  { kind: 'raw'; ssh?: SshHost | undefined; path: string } | { kind: 'rclone'; remote: string };

/** Any place that can be read back. */
export type StoreLocation = BtrfsLocation | ArchiveLocation;

export type Location = StoreLocation | { kind: 'shell'; command: string };

export const sshOf = (location: Location): SshHost | undefined => ('ssh' in location ? location.ssh : undefined);

/** Unset for what is not in this machine's tree. */
export const localPathOf = (location: Location): string | undefined =>
  'path' in location && !location.ssh ? location.path : undefined;

/** The folder at a relative path in another. A command has no folders, and stays as it is. */
export function locationWithin<T extends Location>(location: T, path: string): T {
  if (path === '' || location.kind === 'shell') return location;
  if (location.kind !== 'rclone') return { ...location, path: join(location.path, path) };
  return { ...location, remote: location.remote + (/[:/]$/.test(location.remote) ? '' : '/') + path };
}

export function authority({ user, host, port }: SshHost): string {
  return `${user ? `${user}@` : ''}${host.includes(':') ? `[${host}]` : host}${port ? `:${port}` : ''}`;
}

/** The one spelling of a location: shown to users, and the key under which state is stored. */
export function locationText(location: Location): string {
  switch (location.kind) {
    case 'btrfs':
      return location.ssh ? `ssh://${authority(location.ssh)}${location.path}` : location.path;
    case 'raw':
      return location.ssh ? `raw+ssh://${authority(location.ssh)}${location.path}` : `raw://${location.path}`;
    case 'rclone':
      return `rclone:${location.remote}`;
    case 'shell':
      return `shell://${location.command}`;
  }
}
