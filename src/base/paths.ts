/** Whether `path` is `directory` or lies under it. Both must be normalised alike. */
export function isWithin(path: string, directory: string): boolean {
  return path === directory || path.startsWith(directory.endsWith('/') ? directory : `${directory}/`);
}

/** Any text as part of one file name, without two texts ever sharing one. */
export function asFileName(text: string): string {
  return text.replace(/[%/]/g, (character) => (character === '%' ? '%25' : '%2F'));
}

/** Eight hex digits that stand for a text where it is too long or has the wrong characters. Not cryptographic. */
export function shortHash(text: string): string {
  let hash = 0x811c9dc5;
  // Each listing hashes every name, and most are ASCII.
  const bytes = /^[ -~]*$/.test(text) ? text : Buffer.from(text).toString('latin1');
  for (let at = 0; at < bytes.length; at++) hash = Math.imul(hash ^ bytes.charCodeAt(at), 0x01000193);
  return (hash >>> 0).toString(16).padStart(8, '0');
}

/** Matches a whole relative path. `*` and `?` stay within one name, and `**` crosses slashes. */
export function globPattern(glob: string): RegExp {
  const wildcards: Record<string, string> = { '**': '.*', '*': '[^/]*', '?': '[^/]' };
  const body = glob
    .replace(/^\.?\/+|\/+$/g, '')
    .replace(/\*\*|[*?.+^${}()|[\]\\]/g, (token) => wildcards[token] ?? `\\${token}`);
  return new RegExp(`^${body}$`, 's');
}

/** For what this machine remembers and cannot keep beside the snapshots. */
export const stateDirectory = (): string => process.env.SNAPFERRY_STATE_DIR ?? '/var/lib/snapferry';

/** Whether `path` is relative, and leads somewhere under its start. */
export function isInnerPath(path: unknown): path is string {
  return typeof path === 'string' && path.split('/').every((part) => !['', '.', '..'].includes(part));
}
