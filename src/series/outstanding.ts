import { join } from 'node:path';
import { type Context, SILENT } from '../base/context.js';
import { SnapferryError } from '../base/errors.js';
import { isRecord, parseJson } from '../base/state-file.js';
import { quote } from '../base/text.js';
import { OUTSTANDING_FILE, PRIVATE_FOLDER } from '../hosts/host.js';
import { acquire } from '../hosts/locks.js';
import type { Series } from './series.js';

/** btrfs-backup's `.outstanding_transfers`: for each snapshot, the targets that still need it or need it as a parent. */
export type Outstanding = Record<string, { locks?: string[]; parent_locks?: string[] }>;

export interface FailedTransfer {
  target: string;
  snapshot: string;
  parent: string | undefined;
}

const KINDS = ['locks', 'parent_locks'] as const;
const pathFor = (series: Series): string => join(series.folder, OUTSTANDING_FILE);

export async function readOutstanding(series: Series): Promise<Outstanding> {
  const [text = ''] = await series.host.readFiles([pathFor(series)]);
  const data = text.trim() === '' ? {} : parseJson(text);
  const isEntry = (entry: unknown): boolean =>
    isRecord(entry) && KINDS.every((kind) => Array.isArray(entry[kind] ?? []));
  if (isRecord(data) && Object.values(data).every(isEntry)) return data as Outstanding;
  throw new SnapferryError(
    'BAD_INPUT',
    `${quote(pathFor(series))} is damaged, so it is unknown which snapshots are still needed`,
    {
      hint: 'Mend it or delete it.',
    },
  );
}

export function targetsOf(outstanding: Outstanding, name: string): string[] {
  return KINDS.flatMap((kind) => outstanding[name]?.[kind] ?? []);
}

/** The series whose entries are meant, and the snapshots that it has. */
interface Subject {
  series: Series;
  snapshots: readonly { name: string }[];
}

/** Tells which names in the file are those of this series, whatever format they were made with. */
export function namesOf({ series, snapshots }: Subject): (name: string) => boolean {
  let present: Set<string> | undefined;
  return (name) => {
    present ??= new Set(snapshots.map((snapshot) => snapshot.name));
    return present.has(name) || series.layout.own?.parse(name) !== undefined;
  };
}

function updated(
  old: Outstanding,
  isOurs: (name: string) => boolean,
  settled: readonly string[],
  failed: readonly FailedTransfer[],
): Outstanding {
  const result: Outstanding = {};
  const add = (name: string, kind: (typeof KINDS)[number], target: string): void => {
    result[name] = { ...result[name], [kind]: [...new Set([...(result[name]?.[kind] ?? []), target])] };
  };
  for (const [name, entry] of Object.entries(old)) {
    if (!isOurs(name)) {
      result[name] = entry;
      continue;
    }
    for (const kind of KINDS)
      for (const target of entry[kind] ?? []) if (!settled.includes(target)) add(name, kind, target);
  }
  for (const { target, snapshot, parent } of failed) {
    add(snapshot, 'locks', target);
    if (parent !== undefined) add(parent, 'parent_locks', target);
  }
  return result;
}

/** Replaces this series' entries for the `settled` targets by `failed`. Other series share the file. */
export async function updateOutstanding(
  subject: Subject,
  known: Outstanding,
  settled: readonly string[],
  failed: readonly FailedTransfer[],
  { signal }: Pick<Context, 'signal'>,
): Promise<Outstanding> {
  const { series } = subject;
  const isOurs = namesOf(subject);
  if (JSON.stringify(updated(known, isOurs, settled, failed)) === JSON.stringify(known)) return known;
  const lockPath = join(series.folder, PRIVATE_FOLDER, 'outstanding.lock');
  const lock = await acquire(() => series.host.tryLock(lockPath), quote(pathFor(series)), true, {
    log: SILENT,
    signal,
  });
  try {
    const result = updated(await readOutstanding(series), isOurs, settled, failed);
    await series.host.writeFile(pathFor(series), `${JSON.stringify(result, undefined, 4)}\n`);
    return result;
  } finally {
    await lock.release();
  }
}
