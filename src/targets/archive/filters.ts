import { closeSync, existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { asError, SnapferryError } from '../../base/errors.js';
import { type ProgramResult, programFailure, runProgram, startProgram } from '../../base/process.js';
import { makePipe } from '../../native/system.js';
import type { ArchiveSettings } from '../../plan/job.js';

/** A program that turns stdin into stdout. */
export type Filter = [program: string, ...args: string[]];

const COMPRESSORS = {
  zstd: ['zst', 'zstd', '-T0', '-q', '-c'],
  gzip: ['gz', 'gzip', '-c'],
  xz: ['xz', 'xz', '-T0', '-c'],
} as const;
const DECOMPRESSORS: Record<string, string> = {
  zst: 'zstd',
  gz: 'gzip',
  xz: 'xz',
  bz2: 'bzip2',
  bz3: 'bzip3',
  lz4: 'lz4',
  lzo: 'lzop',
};
const WITHOUT_CHECKS: Record<string, string> = { zstd: '--no-check', xz: '--ignore-check' };
const KILLED_BY_SIGPIPE = 141;

export function encryptor({ tool, recipients, keyring }: NonNullable<ArchiveSettings['encrypt']>): Filter {
  if (tool === 'age')
    return [
      'age',
      ...recipients.map((each) => (existsSync(each) ? `--recipients-file=${each}` : `--recipient=${each}`)),
    ];
  const keyrings = keyring === undefined ? [] : ['--no-default-keyring', '--keyring', resolve(keyring)];
  // Naming a key is trusting it, and one that is not at hand must not be looked for on the network.
  const flags = [
    '--batch',
    '--quiet',
    '--trust-model',
    'always',
    '--auto-key-locate',
    'clear,local',
    '--compress-algo',
    'none',
    '--encrypt',
  ];
  return ['gpg', ...flags, ...keyrings, ...recipients.flatMap((each) => ['--recipient', each])];
}

/** The filters for writing, and the endings that they give a file's name. */
export function encoders({ compress, encrypt }: ArchiveSettings): { endings: string[]; filters: Filter[] } {
  const [ending, ...compressor] = compress === 'none' ? [] : COMPRESSORS[compress];
  return {
    endings: [ending, encrypt?.tool].flatMap((each) => each ?? []),
    filters: [...(ending ? [compressor as Filter] : []), ...(encrypt ? [encryptor(encrypt)] : [])],
  };
}

/** For a `salvage`, wrong bytes are passed on. Each command of the stream has a checksum of its own. */
export function decoder(ending: string, { ageIdentities = [] }: ArchiveSettings, salvage = false): Filter {
  if (ending === 'gpg') return ['gpg', '--quiet', '--decrypt'];
  if (ending === 'age' && ageIdentities.length === 0) {
    throw new SnapferryError('USAGE', 'the archive is encrypted with age', {
      hint: 'Name the file with its private key: --age-identity FILE.',
    });
  }
  if (ending === 'age') return ['age', '--decrypt', ...ageIdentities.map((path) => `--identity=${path}`)];
  const program = Object.hasOwn(DECOMPRESSORS, ending) ? DECOMPRESSORS[ending] : undefined;
  const unchecked = salvage && program ? WITHOUT_CHECKS[program] : undefined;
  if (program) return [program, '-d', '-c', ...(unchecked ? [unchecked] : [])];
  throw new SnapferryError('UNSUPPORTED', `archives that end in .${ending} cannot be read`, {
    hint: 'Decode it by hand, and pipe it into `snapferry receive`.',
  });
}

export function filterText([program, ...args]: Filter, text: string): Promise<string> {
  return runProgram(program, args, { stdin: text });
}

/** Filters joined by pipes. The caller closes both ends. */
export interface Pipeline {
  input: number;
  output: number;
  /** Waits for them all, and returns the failure that caused any others. */
  failure(): Promise<SnapferryError | undefined>;
}

/** With `into`, the last one writes there, and `output` is -1. There must then be at least one. */
export function startPipeline(filters: readonly Filter[], signal: AbortSignal, into?: number): Pipeline {
  const first = makePipe(filters.length === 0 ? 'both' : 'write');
  let read = first.read;
  const results = filters.map(([program, ...args], index): Promise<ProgramResult> => {
    const isLast = index === filters.length - 1;
    const next = isLast && into !== undefined ? { read: -1, write: into } : makePipe(isLast ? 'read' : undefined);
    const { result } = startProgram(program, args, { stdin: read, stdout: next.write, signal });
    closeSync(read);
    if (next.write !== into) closeSync(next.write);
    read = next.read;
    return result;
  });
  const failure = async (): Promise<SnapferryError | undefined> => {
    const failures = (await Promise.allSettled(results)).flatMap((each, index) => {
      if (each.status === 'rejected') return asError(each.reason);
      const lostReader = each.value.status === KILLED_BY_SIGPIPE || /broken pipe/i.test(each.value.stderr);
      return each.value.status === 0 || lostReader ? [] : programFailure(filters[index]?.[0] ?? '', each.value);
    });
    const cutShort = (await Promise.allSettled(results)).some(
      (each) => each.status === 'fulfilled' && each.value.status !== 0,
    );
    return (
      failures[0] ??
      (cutShort ? new SnapferryError('LINK_LOST', 'a filter lost its reader', { errno: 'EPIPE' }) : undefined)
    );
  };
  return { input: first.write, output: read, failure };
}

export const isEncryptedText = (text: string): boolean => text.startsWith('-----BEGIN ');
