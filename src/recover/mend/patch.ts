import { closeSync } from 'node:fs';
import { failureOf } from '../../base/errors.js';
import type { SourceLeg } from '../../hosts/carry.js';
import { type PatchPiece, patchEnd, patchPiece, patchStart } from '../../native/salvage.js';
import { makePipe, writeAll } from '../../native/system.js';
import { identityOf, type Lineage } from '../../plan/identity.js';
import type { PieceFinder } from './pieces.js';

/**
 * A stream that makes a copy of `patient`, with its identity and with the pieces that are found. Nothing if none is.
 * The later ones are looked for as it is read, so its length costs no memory.
 */
export async function preparePatch(
  finder: PieceFinder,
  patient: Lineage,
  version: number,
  signal: AbortSignal,
): Promise<(() => Promise<SourceLeg>) | undefined> {
  const batches = finder.batches();
  const first = await batches.next();
  if (first.done) return undefined;
  return async () => {
    const pipe = makePipe('both');
    const write = (bytes: Buffer): Promise<void> => writeAll(pipe.write, bytes, { signal });
    const writePieces = (pieces: PatchPiece[]): Promise<void> =>
      write(Buffer.concat(pieces.map((piece) => patchPiece(piece, version))));
    const feeding = failureOf(async () => {
      await write(patchStart(identityOf(patient), patient.stransid, version));
      await writePieces(first.value);
      for await (const pieces of batches) await writePieces(pieces);
      await write(patchEnd(version));
    }).finally(() => closeSync(pipe.write));
    const finish: SourceLeg['finish'] = async (failure, abandoned) => {
      closeSync(pipe.read);
      const own = await feeding;
      if (!abandoned && (own ?? failure)) throw own ?? failure;
    };
    return { spec: { fd: pipe.read }, finish };
  };
}
