import { join } from 'node:path';
import { asError } from '../../base/errors.js';
import { PRIVATE_FOLDER } from '../../hosts/host.js';
import { identityOf } from '../../plan/identity.js';
import type { SeriesSnapshot } from '../../series/layouts/layout.js';
import type { SeriesRun } from '../series-run.js';
import { beginSnapshot } from './filter.js';

const MOST_COPIES_REMEMBERED = 16;

/** The identity that stays the same, however often a copy is made to be sent in a snapshot's place. */
export const lastingIdentityOf = ({ copyOf, lineage }: SeriesSnapshot): string => copyOf ?? identityOf(lineage);

/** The identities of the copies that were made of a snapshot, also of those that are gone. */
export const formerCopiesOf = ({ state }: SeriesRun, snapshot: SeriesSnapshot): string[] =>
  [state.data.copies?.[lastingIdentityOf(snapshot)] ?? []].flat();

function rememberCopies(run: SeriesRun, made: ReadonlySet<SeriesSnapshot>): void {
  const lists = run.snapshots.map((snapshot): [string, string[]] => {
    const all = [...formerCopiesOf(run, snapshot), ...(made.has(snapshot) ? [identityOf(snapshot.lineage)] : [])];
    return [lastingIdentityOf(snapshot), all.slice(-MOST_COPIES_REMEMBERED)];
  });
  run.state.data.copies = Object.fromEntries(lists.filter(([, copies]) => copies.length > 0));
}

/** Puts a copy in the place of each of another tool's snapshots that cannot be sent as it is. */
export async function makeCopies(run: SeriesRun, toSend: readonly SeriesSnapshot[]): Promise<void> {
  const newest = run.snapshots.findLast(({ sendable }) => sendable);
  const made = new Set<SeriesSnapshot>();
  // Rules that leave no file are found out on the newest, before the work on the others. An old one must not block the series.
  for (const snapshot of [...toSend].sort((one, other) => Number(other === newest) - Number(one === newest))) {
    const { name, path: subvolume, copyAs } = snapshot;
    if (!copyAs) continue;
    const path = join(run.series.folder, PRIVATE_FOLDER, copyAs);
    const copy = await beginSnapshot(run, { subvolume, name, path, mayBeEmpty: snapshot !== newest })
      .then((finish) => finish())
      .catch((thrown) => Promise.reject(asError(thrown).within(subvolume)));
    made.add(Object.assign(snapshot, copy, { copyAs: undefined }));
  }
  if (made.size > 0) rememberCopies(run, made);
}
