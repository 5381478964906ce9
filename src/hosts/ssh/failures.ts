import { SnapferryError } from '../../base/errors.js';
import { networkedProgramFailure, type ProgramResult } from '../../base/process.js';
import { printableLines } from '../../base/text.js';

export const SSH_ITSELF_FAILED = 255;

// A banner can say anything, but ssh's verdict comes after it. These follow a verdict, or a jump host's.
const AFTERMATH = /^(Disconnected from |Connection closed by UNKNOWN |(kex|ssh)_exchange_identification: )/;
const BAD_HOST_KEY = /Host key verification failed\.$/;
const REFUSED_LOGIN =
  /@\S+: Permission denied \([\w,@.-]*\)\.$|Received disconnect from .*Too many authentication failures/;
const BAD_SETTINGS =
  /^command-line:? line \d+: |terminating, \d+ bad configuration options$|^Bad owner or permissions on |Unable to negotiate with .*: no matching /;

export const isLinkFailure = ({ status }: ProgramResult): boolean => status === SSH_ITSELF_FAILED || status > 128;

const saying = (words: string): string => words && `: ${printableLines(words)}`;

/** Where a program that would not start has its reason, after whatever the login printed. */
export const closingLines = ({ stderr }: ProgramResult): string => stderr.split('\n').slice(-4).join('\n');

/** What ssh said last. It ends its own lines with a carriage return. */
function lastWords({ stderr }: ProgramResult): string {
  const lines = stderr.split('\n');
  const ownLines = lines.length - 1 - lines.slice(0, -1).findLastIndex((line) => !line.endsWith('\r'));
  return lines.slice(-Math.min(ownLines, 20)).join('\n').replaceAll('\r', '');
}

const linkLost = (host: string, words: string): SnapferryError =>
  new SnapferryError('LINK_LOST', `the connection to ${host} failed or was lost${saying(words)}`);

/** For a command that ended before it answered. Its stderr may begin with a banner, and with what the login shell printed. */
export function startFailure(host: string, what: string, result: ProgramResult): SnapferryError {
  if (!isLinkFailure(result)) {
    const words = closingLines(result);
    return new SnapferryError(
      'COMMAND_FAILED',
      `${what} on ${host} failed with status ${result.status}${saying(words)}`,
    );
  }
  const words = lastWords(result);
  const verdict = words.split('\n').findLast((line) => !AFTERMATH.test(line)) ?? '';
  if (BAD_HOST_KEY.test(verdict)) {
    return new SnapferryError('FORBIDDEN', `the host key of ${host} is unknown or has changed${saying(words)}`, {
      hint: 'Connect once with ssh as this user, and check the fingerprint.',
    });
  }
  if (REFUSED_LOGIN.test(verdict) || BAD_SETTINGS.test(verdict)) {
    return new SnapferryError('FORBIDDEN', `ssh cannot log in to ${host}${saying(words)}`, {
      hint: 'Check --ssh-key and --ssh-opt.',
    });
  }
  return linkLost(host, words);
}

/** For a command that had answered, and whose stderr is its own. */
export function commandFailure(host: string, what: string, result: ProgramResult): SnapferryError {
  if (isLinkFailure(result)) return linkLost(host, result.stderr.replaceAll('\r', ''));
  return networkedProgramFailure(`${what} on ${host}`, result);
}
