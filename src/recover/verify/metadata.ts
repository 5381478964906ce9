import { quote } from '../../base/text.js';
import { isIntact } from '../../plan/identity.js';
import { ArchiveTarget } from '../../targets/archive/archive-target.js';
import type { Check } from './check.js';

export function checkMetadata({ catalog, series, verdicts }: Check): void {
  const { target, named } = catalog;
  const hasBackups = series.claim !== undefined || series.entries.some(({ lineage }) => lineage.receivedUuid);
  for (const [entry, { problems }] of verdicts) {
    const add = (problem: string): unknown => problems.push({ path: '.', problem });
    if (target instanceof ArchiveTarget) {
      problems.push(...target.archiveOf(entry).defects.map(({ file, problem }) => ({ path: file, problem })));
      const seen = new Set([entry.name]);
      for (let name = entry.needs; name !== undefined; name = named(name)?.needs) {
        const isSound = !seen.has(name) && named(name)?.lineage.readOnly;
        seen.add(name);
        if (isSound) continue;
        add(`its chain is broken: the archive ${quote(name)} is ${named(name) ? 'damaged' : 'missing'}`);
        break;
      }
    } else if (!entry.lineage.readOnly) add('it is writable');
    else if (!isIntact(entry.lineage)) add('it was changed after it was received');
    else if (hasBackups && !entry.lineage.receivedUuid) add('it has no received UUID, so it is not a whole backup');
  }
}
