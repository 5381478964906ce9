import { withCleanup } from '../../base/async.js';
import { cached } from '../../base/collections.js';
import type { Context } from '../../base/context.js';
import { asError, throwIfAborted } from '../../base/errors.js';
import {
  digestOf,
  type Gap,
  hasChecksums,
  type PatchPiece,
  PIECE_BYTES,
  PIECES_AT_ONCE,
  type RangeFacts,
  type Wanted,
} from '../../native/salvage.js';
import { identityOf } from '../../plan/identity.js';
import type { Donor } from './donors.js';

/** What is lost, and where it may be found. */
export interface Hunt {
  gaps: readonly Gap[];
  /** The damaged subvolume, which tells what each file should be like. */
  patient: Donor;
  /** False if its checksums are not those of the data that is lost. */
  hasChecksums: boolean;
  /** These hold the same files as it. */
  twins: readonly Donor[];
  /** These must prove that they hold the same data. */
  others: readonly Donor[];
  /** Backups beside it, with which it should share what they have too. */
  neighbours: readonly Donor[];
  /** What a donor is known to have lost. A failing disk is spared the reading of that. */
  lostIn?: (donor: Donor) => readonly Gap[];
}

interface Wanting extends Gap {
  own: RangeFacts;
  found?: RangeFacts & { data: Buffer };
  /** A donor has the file, and cannot read all of this range. */
  isPartlyThere?: boolean;
}

function cut({ path, start, end }: Gap, length: number): Gap[] {
  return Array.from({ length: Math.ceil((end - start) / length) }, (_, index) => ({
    path,
    start: start + index * length,
    end: Math.min(start + (index + 1) * length, end),
  }));
}

const cutAll = (gaps: readonly Gap[]): Gap[] => gaps.flatMap((gap) => cut(gap, PIECE_BYTES));
const keyOf = ({ path, start, end }: Gap): string => `${start} ${end} ${path}`;

/** The checksums on record prove it. Compressed data has none of its plain bytes, and goes by size and mtime. */
function isSameData(data: Buffer, theirs: RangeFacts, own: RangeFacts): boolean {
  return own.checksums ? hasChecksums(data, own) : theirs.size === own.size && theirs.modified === own.modified;
}

/** Finds sound data for the gaps of one subvolume. What it finds none for ends up in `unfound`. */
export class PieceFinder {
  readonly unfound: Gap[] = [];
  foundBytes = 0;
  private readonly failed = new Set<Donor>();
  private readonly lost = new Map<Donor, Set<string>>();

  constructor(
    private readonly hunt: Hunt,
    private readonly context: Context,
  ) {}

  private examine(donor: Donor, places: readonly Gap[], wanted: Wanted): Promise<(RangeFacts | undefined)[]> {
    const plain = places.map(({ path, start, end }) => ({ path, start, end }));
    return withCleanup((cleanup) => donor.host.examine(donor.reach(cleanup), plain, wanted, this.context.signal));
  }

  /** A donor that fails is one fewer. */
  private async ask(donor: Donor, all: Wanting[], wanted: Wanted): Promise<[Wanting, RangeFacts][]> {
    if (all.length === 0) return [];
    const lost = cached(this.lost, donor, () => new Set(cutAll(this.hunt.lostIn?.(donor) ?? []).map(keyOf)));
    const places = all.filter((place) => !lost.has(keyOf(place)));
    if (places.length === 0 || this.failed.has(donor)) return [];
    try {
      const answers = await this.examine(donor, places, wanted);
      return places.flatMap((place, index): [Wanting, RangeFacts][] =>
        answers[index] ? [[place, answers[index]]] : [],
      );
    } catch (thrown) {
      throwIfAborted(this.context.signal);
      this.failed.add(donor);
      this.context.log.warning(`cannot take data from ${donor.name}: ${asError(thrown).message}`);
      return [];
    }
  }

  private async fill(batch: Wanting[]): Promise<void> {
    const { twins, others } = this.hunt;
    for (const donor of [...twins, ...others]) {
      const open = batch.filter(({ found }) => !found);
      for (const [place, facts] of await this.ask(donor, open, 'data')) {
        const { data } = facts;
        if (!data) place.isPartlyThere = true;
        else if (twins.includes(donor) || isSameData(data, facts, place.own)) place.found = { ...facts, data };
      }
    }
  }

  private async toPieces(filled: Wanting[]): Promise<PatchPiece[]> {
    const { native } = await this.hunt.patient.host.info();
    const pieces = new Map<Wanting, PatchPiece>();
    for (const place of filled) {
      const { path, start, end, own, found } = place;
      const capability = native ? undefined : found?.capability;
      if (found)
        pieces.set(place, { path, start, end, size: own.size, modified: own.modified, capability, data: found.data });
    }
    for (const neighbour of this.hunt.neighbours) {
      const unshared = [...pieces].flatMap(([place, { sharedWith }]) => (sharedWith ? [] : place));
      for (const [place, { digest, size }] of await this.ask(neighbour, unshared, 'digest')) {
        const piece = pieces.get(place) as PatchPiece;
        // Part of a sector can be shared only at the end of both files.
        const fits = place.end % place.own.sectorSize === 0 || size === place.end;
        if (fits && digest === (await digestOf(piece.data))) piece.sharedWith = identityOf(neighbour.lineage);
      }
    }
    return [...pieces.values()];
  }

  /** Each batch has at least one piece, and at most 16 MiB. */
  async *batches(): AsyncGenerator<PatchPiece[]> {
    const { gaps, patient, hasChecksums } = this.hunt;
    const waiting = cutAll(gaps);
    for (let at = 0; at < waiting.length; ) {
      const places = waiting.slice(at, at + PIECES_AT_ONCE);
      at += places.length;
      const owns = await this.examine(patient, places, 'checksums');
      const batch = places.flatMap((place, index): Wanting[] => {
        const own = owns[index];
        if (!own) this.unfound.push(place);
        return own ? [{ ...place, own: hasChecksums ? own : { ...own, checksums: '' } }] : [];
      });
      await this.fill(batch);
      for (const { path, start, end, own, found, isPartlyThere } of batch) {
        const sectors = !found && isPartlyThere ? cut({ path, start, end }, own.sectorSize) : [];
        if (found) this.foundBytes += end - start;
        else if (sectors.length > 1) waiting.push(...sectors);
        else this.unfound.push({ path, start, end });
      }
      const pieces = await this.toPieces(batch);
      if (pieces.length > 0) yield pieces;
    }
  }
}
