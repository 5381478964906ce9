// How the system and other programs say that a server cannot be reached.

/** ESTALE and ENOTCONN are what NFS and FUSE leave of a mount whose server has gone. */
export const NETWORK_ERRNOS = [
  'ENETDOWN',
  'ENETUNREACH',
  'ENETRESET',
  'ENONET',
  'EHOSTDOWN',
  'EHOSTUNREACH',
  'ENOTCONN',
  'ECONNABORTED',
  'ECONNREFUSED',
  'ECONNRESET',
  'ETIMEDOUT',
  'ESTALE',
];

const WORDS: [errno: string, pattern: RegExp][] = [
  ['ENETUNREACH', /network (is )?(unreachable|down)/i],
  ['EHOSTUNREACH', /no route to host|host is unreachable/i],
  [
    'EHOSTUNREACH',
    /(could not|couldn't|unable to) resolve (host|proxy)|in name resolution|name or service not known|no such host/i,
  ],
  ['EHOSTUNREACH', /(could not|couldn't|failed to) connect to /i],
  ['EHOSTDOWN', /host is down/i],
  ['ECONNREFUSED', /connection refused/i],
  ['ETIMEDOUT', /(connection|operation|resolving) timed out/i],
  ['ENOTCONN', /(transport endpoint|socket) (is )?not connected/i],
  ['ESTALE', /stale (NFS )?file handle/i],
];

const SIGNED_LINE = /^(ssh: (connect to host|Could not resolve)|curl: \((5|6|7)\)) /;

/**
 * The errno for a failed command's stderr, if that says that a server is out of reach. A banner could have the same words,
 * so only ssh's and curl's own lines count, and the last one. A broken pipe is only what follows from a failure.
 */
export function networkErrnoIn(stderr: string): string | undefined {
  const lines = stderr.split('\n').filter((line) => line.trim() && !/broken pipe/i.test(line));
  const reason = lines.find((line) => SIGNED_LINE.test(line)) ?? lines.at(-1) ?? '';
  // A name in quotes is the user's.
  const unquoted = reason.replace(/(^|\s)'.*'(?=:|$)/, '');
  return WORDS.find(([, pattern]) => pattern.test(unquoted))?.[0];
}
