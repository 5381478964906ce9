import { identityOf } from '../../plan/identity.js';
import type { Catalog } from '../../series/catalog.js';
import type { SeriesSnapshot } from '../../series/layouts/layout.js';
import { flagsRecord, skippedRecord, writeOnce } from '../../series/side-records.js';
import { lateNoteOf } from '../../series/store/arrivals.js';
import { ArchiveTarget } from '../../targets/archive/archive-target.js';
import { encryptionOf, isEncryptedText } from '../../targets/archive/codec.js';
import type { PlannedTarget, SeriesRun } from '../series-run.js';

// What a store keeps beside a backup goes wherever the backup is copied to.

/** Archives without recipients of their own take what is encrypted as it is, and so never get it in the clear. */
const takesAsStored = ({ target, config }: PlannedTarget): boolean => target.isChained && !config.archive.encrypt;

/** The store to take this archive from byte for byte, if it is to go that way. */
export function encryptedSourceOf(
  { series }: SeriesRun,
  planned: PlannedTarget,
  snapshot: SeriesSnapshot,
): ArchiveTarget | undefined {
  const from = series.store?.catalog.target;
  return from instanceof ArchiveTarget && takesAsStored(planned) && encryptionOf(from.archiveOf(snapshot))
    ? from
    : undefined;
}

/** The text of a snapshot's record, if it is to stay encrypted. Throws if a key is needed, and lacking. */
export async function encryptedRecordOf(
  { series }: SeriesRun,
  planned: PlannedTarget,
  snapshot: SeriesSnapshot,
): Promise<string | undefined> {
  const from = series.store?.catalog;
  const record = from?.target.isChained ? from.recordOf(identityOf(snapshot.lineage)) : undefined;
  const [text] = from && record ? await from.target.readRecords([record.file], takesAsStored(planned)) : [];
  return text !== undefined && isEncryptedText(text) ? text : undefined;
}

/** Comes before a backup is sent from the store `from`. */
export async function copyBelongings(
  from: Catalog,
  planned: PlannedTarget,
  { lineage }: SeriesSnapshot,
): Promise<void> {
  const identity = identityOf(lineage);
  // Later backups lack the xattrs that were left out of an earlier one.
  const skipped = [...from.files].filter(
    (file) =>
      file.endsWith(skippedRecord('')) && planned.catalog.withIdentity(file.slice(0, identity.length)).length === 0,
  );
  const files = [flagsRecord(identity), lateNoteOf(identity), ...skipped].filter(
    (file) => from.files.has(file) && !planned.catalog.files.has(file),
  );
  const texts = await from.target.readRecords(files, takesAsStored(planned));
  for (const [index, file] of files.entries()) {
    const text = texts[index];
    if (text !== undefined) await writeOnce(planned.catalog, file, text);
  }
}

/** Comes after it. Blocks that cannot be read stop a copy, but a backup that differs from its snapshot is copied as it is. */
export async function copyKnownDamage(
  { series, context }: SeriesRun,
  { catalog }: PlannedTarget,
  snapshot: SeriesSnapshot,
): Promise<void> {
  const notes = series.store?.catalog.damage;
  const problems = notes?.has(snapshot)
    ? (await notes.read(snapshot, context.log)).filter(({ level }) => level === 'full')
    : [];
  if (problems.length > 0) await catalog.damage.remember(snapshot, series.layout.key, problems, context.log);
}
