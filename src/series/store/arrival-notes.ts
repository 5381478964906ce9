import type { Arrival } from '../../plan/arrival.js';
import { identityOf } from '../../plan/identity.js';
import type { Backup } from '../../plan/transfers.js';

// A repaired backup's first arrival is in the name of a note.

export const ARRIVAL_NOTE = /^arrived-v1_([\da-f-]{36})_(\d{1,12})_(\d{1,15})\.json$/;

export const isArrivalNote = (file: string): boolean => file.startsWith('arrived-');
export const arrivalNoteOf = (identity: string, { time, generation }: Arrival): string =>
  `arrived-v1_${identity}_${time / 1000}_${generation}.json`;

/** `files` are the names in a store's private folder. */
export function arrivalsIn(files: Iterable<string>): (backup: Backup) => Arrival | undefined {
  const noted = new Map<string, Arrival>();
  for (const file of files) {
    const [, identity, seconds, generation] = (isArrivalNote(file) && ARRIVAL_NOTE.exec(file)) || [];
    if (identity) noted.set(identity, { time: Number(seconds) * 1000, generation: Number(generation) });
  }
  return ({ lineage, formerIdentity }) =>
    noted.get(formerIdentity ?? identityOf(lineage)) ??
    (lineage.createdAt ? { time: lineage.createdAt * 1000, generation: Number(lineage.otransid) } : undefined);
}
