import type { Entry } from '../../plan/transfers.js';
import { ArchiveTarget } from '../../targets/archive/archive-target.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import type { Check } from './check.js';

export async function checkStoredBytes(
  { catalog: { target }, verdicts, context }: Check,
  entries: Entry[],
): Promise<void> {
  if (target instanceof BtrfsTarget) {
    const findings = await target.scrub(
      entries.map(({ name }) => name),
      context.signal,
    );
    for (const [index, entry] of entries.entries()) verdicts.get(entry)?.problems.push(...(findings[index] ?? []));
  }
  for (const entry of entries) {
    const verdict = verdicts.get(entry);
    if (!(target instanceof ArchiveTarget) || !verdict) continue;
    const found = (await target.findDamage(entry, context.signal)).map(({ file, problem }) => ({
      path: file,
      problem,
    }));
    verdict.problems.push(...found.filter(({ path }) => !verdict.problems.some((known) => known.path === path)));
  }
}
