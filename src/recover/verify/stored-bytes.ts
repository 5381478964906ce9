import type { Entry } from '../../plan/transfers.js';
import { ArchiveTarget } from '../../targets/archive/archive-target.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { addProblems, type Check, type Verdicts } from './check.js';

export async function checkStoredBytes(
  { catalog: { target }, context }: Check,
  verdicts: Verdicts,
  entries: Entry[],
): Promise<void> {
  if (target instanceof BtrfsTarget) {
    const findings = await target.scrub(
      entries.map(({ name }) => name),
      context.signal,
    );
    for (const [index, entry] of entries.entries()) addProblems(verdicts.get(entry), 'stream', findings[index] ?? []);
  }
  for (const entry of entries) {
    const verdict = verdicts.get(entry);
    if (!(target instanceof ArchiveTarget) || !verdict) continue;
    const found = (await target.findDamage(entry, context.signal)).map(({ file, problem }) => ({
      path: file,
      problem,
    }));
    const isNew = ({ path }: { path: string }): boolean => !verdict.problems.some((known) => known.path === path);
    addProblems(verdict, 'stream', found.filter(isNew));
  }
}
