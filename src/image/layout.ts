import { MIB } from '../base/units.js';
import type { Range } from '../native/image.js';
import type { Card } from './card.js';
import { roundUp } from './disk/bytes.js';
import { backupBytes } from './disk/gpt.js';
import type { Identified } from './disk/partition.js';
import { endOf, type Table, tableRanges } from './disk/table.js';
import type { Identity } from './identity.js';

/** Where everything lies in the image. The root is last, and its length is settled while it is written. */
export interface Layout {
  diskId: string;
  others: Identified[];
  root: Identified;
}

/** Partitions that follow the root on the card go in front of it, with their numbers, so that it can grow. */
export function planLayout(card: Card, { diskId, partitions }: Identity): Layout {
  const layout: Layout = { diskId, others: [], root: card.root };
  let next = card.root.offset;
  for (const partition of partitions) {
    if (partition.number === card.root.number) layout.root = partition;
    else if (partition.offset < card.root.offset) layout.others.push(partition);
    else {
      layout.others.push({ ...partition, offset: next });
      next = roundUp(next + partition.length, MIB);
    }
  }
  return { ...layout, root: { ...layout.root, offset: next } };
}

export function imageBytes({ table }: Card, { root }: Layout, rootBytes: number): number {
  const end = root.offset + rootBytes;
  return table.gpt ? roundUp(end + backupBytes(table.gpt), MIB) : end;
}

export function imageTable({ table }: Card, { diskId, others, root }: Layout, rootBytes: number): Table {
  return { ...table, id: diskId, partitions: [...others, { ...root, length: rootBytes }] };
}

/** All that precedes the root and is neither table nor partition. Bootloaders live there. */
export function loaderRanges({ table, root }: Card): Range[] {
  const taken = [...tableRanges(table), ...table.partitions].filter(({ offset }) => offset <= root.offset);
  const gaps: Range[] = [];
  let offset = 0;
  for (const range of taken.sort((one, other) => one.offset - other.offset)) {
    if (range.offset > offset) gaps.push({ offset, length: range.offset - offset });
    offset = Math.max(offset, endOf(range));
  }
  return gaps;
}
