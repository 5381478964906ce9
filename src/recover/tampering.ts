import { isIntact } from '../plan/identity.js';
import type { Entry } from '../plan/transfers.js';
import type { CatalogSeries } from '../series/catalog.js';

/** A snapshot can lie among backups. It then has a record under its own UUID. */
export const isRecordedSnapshot = ({ lineage, stamp, formerIdentity }: Entry): boolean =>
  !lineage.receivedUuid && stamp !== undefined && formerIdentity === undefined;

/** Tells how a subvolume of this series shows that it is no longer what arrived, if it does. */
export function tamperingWith({ claim, entries }: CatalogSeries): (entry: Entry) => string | undefined {
  const hasBackups = claim !== undefined || entries.some(({ lineage }) => lineage.receivedUuid);
  return (entry) => {
    const { lineage } = entry;
    if (!lineage.readOnly) return 'it is writable';
    if (!isIntact(lineage)) return 'it was changed after it was received';
    // Making a backup writable clears this.
    return hasBackups && !lineage.receivedUuid && !isRecordedSnapshot(entry)
      ? 'it has no received UUID, so it is not a whole backup'
      : undefined;
  };
}
