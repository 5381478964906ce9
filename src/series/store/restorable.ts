import type { Backup } from '../../plan/transfers.js';
import type { Catalog } from '../catalog.js';

/** Tells, without reading any, whether an archive and all that it builds on are whole. A subvolume needs no other. */
export function restorableIn(catalog: Catalog): (backup: Backup) => boolean {
  const known = new Map<string, boolean>();
  return (backup) => {
    if (!catalog.target.isChained) return true;
    const chain = new Set<string>();
    let answer: boolean | undefined;
    for (let link: Backup | undefined = backup; answer === undefined; link = catalog.named(link?.needs ?? '')) {
      if (!link || chain.has(link.name) || !link.lineage.readOnly || catalog.damage.has(link)) answer = false;
      else answer = known.get(link.name) ?? (link.needs === undefined || undefined);
      if (link) chain.add(link.name);
    }
    for (const name of chain) known.set(name, answer);
    return answer;
  };
}
