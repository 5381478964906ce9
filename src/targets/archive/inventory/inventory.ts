import { mapLimited } from '../../../base/async.js';
import { asError, isInterruption, throwIfAborted } from '../../../base/errors.js';
import { openArchive } from '../download.js';
import type { Archive } from './archive.js';
import { noteSnapperOrigins } from './snapper-names.js';
import { readStreamHead } from './stream-head.js';
import type { Place, Survey } from './survey.js';

export type Inventory = Pick<Survey, 'archives' | 'strays'>;

/** The stream itself says which snapshot it is, and what it builds on. */
async function learnFromStream({ store, codec, context: { signal } }: Place, archive: Archive): Promise<void> {
  try {
    const start = { ...archive, parts: archive.parts.slice(0, archive.loss ? 1 : undefined) };
    const { uuid, ctransid, parentUuid } = await readStreamHead(await openArchive(store, start, codec, signal), signal);
    Object.assign(archive, { uuid, ctransid, parentUuid, needs: parentUuid });
  } catch (thrown) {
    throwIfAborted(signal);
    if (isInterruption(asError(thrown))) throw thrown;
    archive.headFailure = asError(thrown);
  }
}

/** A parent is known by its UUID. Another archive that has come by its name is none. */
function linkUp(archives: readonly Archive[]): void {
  const byUuid = new Map(archives.map(({ uuid, name }) => [uuid, name]));
  const uuids = new Map(archives.map(({ uuid, name }) => [name, uuid]));
  for (const archive of archives) {
    const { needs, parentUuid } = archive;
    if (needs === undefined || parentUuid === undefined || uuids.get(needs) === parentUuid) continue;
    archive.needs = byUuid.get(parentUuid) ?? (uuids.get(needs) ? parentUuid : needs);
  }
}

/** Adds to a survey what the streams and the archives say of one another. `identifiesAll` opens each archive that lacks a UUID. */
export async function completeInventory(place: Place, found: Survey, identifiesAll = false): Promise<Inventory> {
  const { archives, strays, undescribed, texts } = found;
  const unknown = archives.filter((each) => undescribed.has(each) || (identifiesAll && !each.uuid));
  await mapLimited(unknown, 4, (archive) => learnFromStream(place, archive));
  linkUp(archives);
  const foreign = archives.filter(({ manifestFile }) => manifestFile === undefined);
  noteSnapperOrigins(foreign, texts);
  return { archives, strays };
}
