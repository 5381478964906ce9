import { SnapferryError } from '../../base/errors.js';
import { listSome, quote } from '../../base/text.js';
import { formatTimestamp } from '../../plan/names.js';
import type { Backup } from '../../plan/transfers.js';
import type { Chosen } from '../../series/nested/members.js';
import { ArchiveTarget } from '../../targets/archive/archive-target.js';
import { chainTo, type LocalCopy, NO_LOCAL_COPY } from '../route.js';
import type { Restoring } from './restoring.js';

// What must be said about archives before a restore reads them.

type Picked = Pick<Restoring, 'catalog' | 'request'>;

const namesOf = (links: readonly Backup[]): string =>
  listSome(
    links.map(({ name }) => quote(name)),
    3,
  );

const linksFor = ({ catalog }: Picked, wanted: readonly Chosen[], has: LocalCopy): Backup[] => [
  ...new Set(wanted.flatMap(({ entry }) => chainTo(catalog, entry, has).links)),
];

export function requireEncrypted(picked: Picked, wanted: readonly Chosen[]): void {
  const { target } = picked.catalog;
  if (!(target instanceof ArchiveTarget) || picked.request.allowUnencrypted) return;
  const plain = linksFor(picked, wanted, NO_LOCAL_COPY).filter((link) => target.isUnexpectedlyPlain(link));
  if (plain.length === 0) return;
  throw new SnapferryError(
    'FORBIDDEN',
    `an identity was given, but these archives in ${quote(target.label)} are not encrypted: ${namesOf(plain)}`,
    {
      hint: 'Anybody who can write to the store could have put them there. If you trust them, use --allow-unencrypted.',
    },
  );
}

/** Thawing takes hours, so all that the restore needs is named at once. */
export async function checkArchives(restoring: Restoring, wanted: readonly Chosen[], has: LocalCopy): Promise<void> {
  const { target } = restoring.catalog;
  if (!(target instanceof ArchiveTarget)) return;
  requireEncrypted(restoring, wanted);
  const links = linksFor(restoring, wanted, has);
  await target.requireThawed(links);
  const lost = links.filter((link) => target.archiveOf(link).loss);
  if (lost.length > 0)
    restoring.warn(
      `the manifest of ${namesOf(lost)} is lost, so the stream's own header is used. \`snapferry verify --repair\` writes it anew.`,
    );
}

/** A record goes to the store before its archive, and outlasts one that is deleted by hand or by a bucket's rules. */
export function warnOfNewer({ catalog, chosen: { series, entry }, request, warn }: Restoring): void {
  const { snapshot, before = Infinity } = request;
  if (!catalog.target.isChained || snapshot !== undefined) return;
  const newer = catalog
    .strayRecordsOf(series.key)
    .filter(
      ({ sequence, time }) => time <= before && (entry.stamp ? sequence > entry.stamp.sequence : time > entry.time),
    );
  const last = newer.sort((one, other) => one.sequence - other.sequence).at(-1);
  if (last)
    warn(
      `${entry.name} is not the newest that was sent: the archive of ${formatTimestamp(last.time, '%F %T')} is lost, or was not finished`,
    );
  const unplaced = catalog.others.filter(({ name }) => name.startsWith(series.prefix));
  if (unplaced.length > 0)
    warn(`${entry.name} may not be the newest: these belong to no archive that can be used: ${namesOf(unplaced)}`);
}
