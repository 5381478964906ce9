import { asError, isInterruption } from '../../base/errors.js';
import type { Finding } from '../../native/recovery.js';
import type { Entry } from '../../plan/transfers.js';
import { ArchiveTarget } from '../../targets/archive/archive-target.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { addProblems, type Check, type ReadBefore, type Verdicts } from './check.js';

/** Reads one part of an archive, or all. One that a prune has taken meanwhile has no findings. */
export async function findArchiveDamage(
  target: ArchiveTarget,
  entry: Entry,
  signal: AbortSignal,
  part?: number,
): Promise<Finding[]> {
  const defects = await target.findDamage(entry, signal, part).catch(async (thrown) => {
    if (isInterruption(asError(thrown)) || (await target.stillHas(entry))) throw thrown;
    return [];
  });
  return defects.map(({ file, problem }) => ({ path: file, problem }));
}

export async function checkStoredBytes(
  { catalog: { target }, context }: Check,
  verdicts: Verdicts,
  entries: Entry[],
  read?: ReadBefore,
): Promise<void> {
  const found = new Map(read);
  const unread = entries.filter(({ name }) => !found.has(name));
  if (target instanceof BtrfsTarget && unread.length > 0) {
    const findings = await target.scrub(
      unread.map(({ name }) => name),
      context.signal,
    );
    for (const [index, { name }] of unread.entries()) found.set(name, findings[index] ?? []);
  }
  for (const entry of entries) {
    const verdict = verdicts.get(entry);
    if (!(target instanceof ArchiveTarget)) addProblems(verdict, 'stream', found.get(entry.name) ?? []);
    else {
      const isNew = ({ path }: Finding): boolean => !verdict?.problems.some((known) => known.path === path);
      addProblems(
        verdict,
        'stream',
        (found.get(entry.name) ?? (await findArchiveDamage(target, entry, context.signal))).filter(isNew),
      );
    }
  }
}
