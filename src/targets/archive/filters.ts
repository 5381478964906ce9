import { closeSync } from 'node:fs';
import { asError, SnapferryError } from '../../base/errors.js';
import { type ProgramOptions, type ProgramResult, programFailure, startProgram } from '../../base/process.js';
import { makePipe, memoryFile } from '../../native/system.js';

/** A user's file of keys. It was read once, since it may be a pipe or need a passphrase. */
export interface KeyFile {
  path: string;
  content: Buffer;
}

/** A program that turns stdin into stdout. */
export interface Filter {
  command: [program: string, ...args: string[]];
  /** The command names each by `inheritedPath`. */
  keyFiles?: readonly KeyFile[];
  env?: ProgramOptions['env'];
  /** Looks at what it said, and may throw. */
  review?(result: ProgramResult): ProgramResult;
}

const KILLED_BY_SIGPIPE = 141;
const FIRST_INHERITED = 3;

export const inheritedPath = (index: number): string => `/dev/fd/${FIRST_INHERITED + index}`;

async function startFilter(filter: Filter, options: ProgramOptions): Promise<ProgramResult> {
  const { command, keyFiles = [], env } = filter;
  const files = keyFiles.map(({ content }) => memoryFile(content));
  const started = startProgram(command[0], command.slice(1), { ...options, env, files });
  for (const fd of files) closeSync(fd);
  const result = await started.result;
  const pathOf = (name: string, fd: string): string => keyFiles[Number(fd) - FIRST_INHERITED]?.path ?? name;
  result.stderr = result.stderr.replace(/\/dev\/fd\/(\d+)/g, pathOf);
  return filter.review?.(result) ?? result;
}

export async function filterBytes(filter: Filter, stdin: string | Buffer, signal?: AbortSignal): Promise<Buffer> {
  const result = await startFilter(filter, { stdin, signal });
  if (result.status !== 0) throw programFailure(filter.command[0], result);
  return result.stdout;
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
  const results = Promise.allSettled(
    filters.map((filter, index) => {
      const isLast = index === filters.length - 1;
      const next = isLast && into !== undefined ? { read: -1, write: into } : makePipe(isLast ? 'read' : undefined);
      const result = startFilter(filter, { stdin: read, stdout: next.write, signal });
      closeSync(read);
      if (next.write !== into) closeSync(next.write);
      read = next.read;
      return result;
    }),
  );
  const failure = async (): Promise<SnapferryError | undefined> => {
    const failures = (await results).flatMap((each, index) => {
      if (each.status === 'rejected') return asError(each.reason);
      const lostReader = each.value.status === KILLED_BY_SIGPIPE || /broken pipe/i.test(each.value.stderr);
      return each.value.status === 0 || lostReader ? [] : programFailure(filters[index]?.command[0] ?? '', each.value);
    });
    const cutShort = (await results).some((each) => each.status === 'fulfilled' && each.value.status !== 0);
    return (
      failures[0] ??
      (cutShort ? new SnapferryError('LINK_LOST', 'a filter lost its reader', { errno: 'EPIPE' }) : undefined)
    );
  };
  return { input: first.write, output: read, failure };
}
