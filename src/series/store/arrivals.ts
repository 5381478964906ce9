import { identityOf } from '../../plan/identity.js';
import type { Backup } from '../../plan/transfers.js';
import type { Shelf } from '../../targets/target.js';
import type { Catalog } from '../catalog.js';
import { ARRIVAL_NOTE, arrivalNoteOf, arrivalsIn, isArrivalNote } from './arrival-notes.js';

// When a backup arrived is the time at which its subvolume was made. These notes say what that cannot.

const LATE_NOTE = /^([\da-f-]{36})\.late\.json$/;
/** Their names say it all. */
const NOTE_TEXT = '{ "version": 1 }\n';

export const lateNoteOf = (identity: string): string => `${identity}.late.json`;

/** Comes before a repair, which makes a new subvolume. That must not pass for a new backup. */
export async function keepArrival(catalog: Catalog<Shelf>, backup: Backup, identity: string): Promise<void> {
  const arrival = arrivalsIn(catalog.files)(backup);
  const file = arrival && arrivalNoteOf(identity, arrival);
  if (!file || catalog.files.has(file)) return;
  await catalog.target.writeRecord(file, NOTE_TEXT, true);
  catalog.files.add(file);
}

/** Whether it came in a later push than the outer backup whose name it fits. It is then no part of that one. */
export const isLate = ({ files }: Catalog<Shelf>, { lineage }: Backup): boolean =>
  files.has(lateNoteOf(identityOf(lineage)));

export const noteLate = (shelf: Shelf, identity: string): Promise<void> =>
  shelf.writeRecord(lateNoteOf(identity), NOTE_TEXT, true);

/** The notes on backups that are no longer here. */
export function strayArrivalNotes(catalog: Catalog<Shelf>): string[] {
  return [...catalog.files].filter((file) => {
    const identity = (isArrivalNote(file) ? ARRIVAL_NOTE : LATE_NOTE).exec(file)?.[1];
    return identity !== undefined && catalog.withIdentity(identity).length === 0 && !catalog.recordOf(identity);
  });
}
