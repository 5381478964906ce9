import { SnapferryError } from '../../../base/errors.js';
import { type ProgramResult, programFailure } from '../../../base/process.js';
import { listSome, printable, quote, shellQuote } from '../../../base/text.js';
import { parsePartFile, partFile } from '../names.js';

// rclone ends most failures with status 1, so its words must tell them apart. They differ with its version and back end.

const TEMPORARY_ERROR = 5;
const MOST_PATTERNS = 100;

const withStatus = (codes: string): string => `(?:status ?code:? |error |\\()(?:${codes})\\b|\\b(?:${codes}) [a-z]`;
const anyOf = (...patterns: string[]): RegExp => new RegExp(patterns.join('|'), 'i');

const NO_NETWORK = anyOf(
  '(network|host) is (unreachable|down)|no route to host|connection refused|cannot assign requested address',
  'no such host|server misbehaving|failure in name resolution|dial (tcp|udp)',
);
const PASSING = anyOf(
  'connection (reset|lost|closed|timed out)|timeout|broken pipe|\\bEOF\\b|use of closed network connection',
  'SlowDown|ServiceUnavailable|InternalError|TooManyRequests|too_many_requests|rateLimitExceeded|ServerBusy',
  withStatus('408|429|50[0234]'),
);
const COLD = anyOf('restore first|InvalidObjectState|archive tier|BlobArchived|NotRestored');
const REFUSED = anyOf(
  'AccessDenied|Access Denied|Forbidden|unauthorized|AuthorizationPermission',
  withStatus('40[13]'),
);

export const lacksNetwork = ({ message }: SnapferryError): boolean => NO_NETWORK.test(message);

/** `paths` are the user's words, whose parts rclone may repeat. */
export function rcloneFailure(result: ProgramResult, paths: readonly string[]): SnapferryError {
  const failure = programFailure('rclone', result);
  if (COLD.test(result.stderr)) return new SnapferryError('COLD_STORAGE', failure.message);
  const names = new Set(paths.flatMap((path) => path.split(/[:/]/)));
  const said = result.stderr.replace(/[^\s:/"]+/g, (word) => (names.has(word) && /\D/.test(word) ? '' : word));
  if (failure.code !== 'COMMAND_FAILED') return failure;
  if (result.status === TEMPORARY_ERROR || NO_NETWORK.test(said) || PASSING.test(said))
    return new SnapferryError('LINK_LOST', failure.message);
  return REFUSED.test(said) ? new SnapferryError('FORBIDDEN', failure.message) : failure;
}

/** A pattern for rclone's filters that takes in what will be needed next: the other parts, or the other small files. */
function patternFor(file: string): string {
  if (file.endsWith('.json')) return '*.json';
  const part = parsePartFile(file);
  const start = part ? partFile({ ...part, number: undefined, retry: undefined }) : file;
  return `/${start.replace(/[\\*?[\]{}]/g, '\\$&')}${part ? '*' : ''}`;
}

/** Says what must be thawed, and how. `cause` is rclone's own failure. */
export function mustThaw(remote: string, files: readonly string[], cause: SnapferryError): SnapferryError {
  const patterns = [...new Set(files.map(patternFor))];
  const filters = patterns.length > MOST_PATTERNS ? [] : patterns.flatMap((pattern) => ['--include', pattern]);
  const command = /archive tier|BlobArchived/i.test(cause.message)
    ? ['rclone', 'settier', 'Hot', remote]
    : ['rclone', 'backend', 'restore', remote, '-o', 'priority=Standard', '-o', 'lifetime=7'];
  const words = [...command, ...filters].map((word) => (/^\w+=\w+$/.test(word) ? word : shellQuote(word)));
  return new SnapferryError(
    'COLD_STORAGE',
    `files in ${quote(`rclone:${remote}`)} are in a cold storage class, and must be thawed first. These are needed: ${listSome(files.map(quote))}`,
    { hint: `Run this, and try again when they are thawed, which can take hours: ${printable(words.join(' '))}` },
  );
}
