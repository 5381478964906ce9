import { closeSync, constants, fdatasyncSync, fstatSync, mkdirSync, openSync, readSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import type { RunReport } from '../../backup/run-report.js';
import { unlessMissing } from '../../base/errors.js';
import { publicJson } from '../../base/secrets.js';
import { isRecord, parseJson } from '../../base/state-file.js';
import { MIB } from '../../base/units.js';
import type { Checked, RunEvent } from './event.js';

const LOG_VERSION = 1;
const TAIL_BYTES = 4 * MIB;

export interface Step {
  action: 'snapshot' | 'transfer' | 'delete' | 'error' | 'run' | 'verify';
  status: 'completed' | 'partial' | 'failed' | 'skipped';
  source?: string | undefined;
  destination?: string | undefined;
  snapshot?: string | undefined;
  parent?: string | undefined;
  size_bytes?: number | undefined;
  wire_bytes?: number | undefined;
  duration_seconds?: number | undefined;
  error_code?: string | undefined;
  error?: string | undefined;
}

/** One line of the log. The lines of one run have the same `timestamp` and `pid`, and its `run` line is the last. */
export interface Transaction extends Step {
  version: number;
  timestamp: string;
  pid: number;
}

const RUN_STATUS = { success: 'completed', partial: 'partial', failure: 'failed' } as const;
const TRANSFER_STATUS = { done: 'completed', failed: 'failed', skipped: 'skipped', planned: 'skipped' } as const;

const failure = (error: { code: string; message: string } | undefined): Partial<Step> => ({
  error_code: error?.code,
  error: error?.message,
});

export function stepsOfRun({ snapshots, transfers, retention, errors }: RunReport, event: RunEvent): Step[] {
  return [
    ...snapshots.map(({ source, name }): Step => ({ action: 'snapshot', status: 'completed', source, snapshot: name })),
    ...transfers.map(
      (transfer): Step => ({
        action: 'transfer',
        status: TRANSFER_STATUS[transfer.status],
        source: transfer.source,
        destination: transfer.target,
        snapshot: transfer.snapshot,
        parent: transfer.parent ?? undefined,
        size_bytes: transfer.stream_bytes,
        wire_bytes: transfer.wire_bytes,
        duration_seconds: transfer.seconds,
        ...failure(transfer.error),
      }),
    ),
    ...retention
      .filter(({ action }) => action === 'delete')
      .map(
        ({ location, name, error }): Step => ({
          action: 'delete',
          status: error ? 'failed' : 'completed',
          destination: location,
          snapshot: name,
          ...failure(error),
        }),
      ),
    ...errors.map(
      (error): Step => ({
        action: 'error',
        status: 'failed',
        source: error.source,
        destination: error.target ?? undefined,
        ...failure(error),
      }),
    ),
    {
      action: 'run',
      status: RUN_STATUS[event.status],
      size_bytes: event.stream_bytes,
      duration_seconds: event.duration_seconds,
    },
  ];
}

export function stepsOfVerify({ errors: [error] }: Checked, { status, duration_seconds }: RunEvent): Step[] {
  return [{ action: 'verify', status: RUN_STATUS[status], duration_seconds, ...failure(error) }];
}

function readTail(fd: number, most: number): string {
  const { size } = fstatSync(fd);
  const tail = Buffer.alloc(Math.min(size, most));
  return tail.length > 0 ? tail.toString('utf8', 0, readSync(fd, tail, 0, tail.length, size - tail.length)) : '';
}

/** One write for the whole run, so that the lines of runs side by side never mix. */
export function appendTransactions(path: string, steps: readonly Step[], event: RunEvent): void {
  const stamp = { version: LOG_VERSION, timestamp: event.timestamp, pid: process.pid };
  const lines = steps.map((step) => `${publicJson({ ...stamp, ...step })}\n`);
  mkdirSync(dirname(path), { recursive: true });
  const fd = openSync(path, 'a+', 0o640);
  try {
    // A crash or a full disk can leave half a line, which must not take the next one with it.
    const isTorn = !['', '\n'].includes(readTail(fd, 1));
    writeFileSync(fd, (isTorn ? '\n' : '') + lines.join(''));
    if (fstatSync(fd).isFile()) fdatasyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

function isTransaction(line: unknown): line is Transaction {
  return (
    isRecord(line) &&
    line.version === LOG_VERSION &&
    ['timestamp', 'action', 'status'].every((key) => typeof line[key] === 'string')
  );
}

/** The newest lines, oldest first. Torn lines, and those of another version or program, are passed over. */
export function readTransactions(path: string): Transaction[] {
  const fd = unlessMissing(() => openSync(path, constants.O_RDONLY | constants.O_NONBLOCK));
  if (fd === undefined) return [];
  try {
    return readTail(fd, TAIL_BYTES).split('\n').map(parseJson).filter(isTransaction);
  } finally {
    closeSync(fd);
  }
}
