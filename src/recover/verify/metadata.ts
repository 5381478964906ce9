import { quote } from '../../base/text.js';
import type { Finding } from '../../native/recovery.js';
import { ArchiveTarget } from '../../targets/archive/archive-target.js';
import type { Archive } from '../../targets/archive/inventory/archive.js';
import { tamperingWith } from '../tampering.js';
import { addProblems, type Check, type Verdicts } from './check.js';

const flawsOf = ({ loss, defects }: Archive): Finding[] =>
  [loss ?? [], defects].flat().map(({ file, problem }) => ({ path: file, problem }));

export function checkMetadata({ catalog, series }: Check, verdicts: Verdicts): void {
  const { target } = catalog;
  const tampering = tamperingWith(series);
  for (const [entry, verdict] of verdicts) {
    const problem = tampering(entry);
    const findings =
      target instanceof ArchiveTarget ? flawsOf(target.archiveOf(entry)) : problem && [{ path: '.', problem }];
    addProblems(verdict, 'metadata', findings || []);
  }
}

/** An archive is only as sound as those that it builds on. Comes last, when their own problems are known. */
export function checkChains({ catalog }: Check, verdicts: Verdicts): void {
  const own = new Map([...verdicts].map(([{ name }, { problems }]) => [name, problems[0]?.level]));
  for (const [entry, verdict] of verdicts) {
    const seen = new Set([entry.name]);
    for (let name = entry.needs; name !== undefined; name = catalog.named(name)?.needs) {
      const link = catalog.named(name);
      const isWhole = !seen.has(name) && link?.lineage.readOnly;
      seen.add(name);
      if (isWhole && own.get(name) !== 'stream') continue;
      const problem = `its chain is broken: the archive ${quote(name)} is ${link ? 'damaged' : 'missing'}`;
      addProblems(verdict, isWhole ? 'stream' : 'metadata', [{ path: '.', problem }]);
      break;
    }
  }
}
