import { SILENT } from '../../base/context.js';
import { quote } from '../../base/text.js';
import { KIB } from '../../base/units.js';
import { forbidden } from '../../hosts/serve/confinement.js';
import { DEFAULT_TIMESTAMP_FORMAT, seriesKey } from '../../plan/names.js';
import { Catalog } from '../../series/catalog.js';
import { type Claim, claimFile, claimText, parseClaim, withEarlierFormats } from '../../series/claims.js';
import { belongsIn } from '../../series/nested/names.js';
import type { Shelf } from '../../targets/target.js';

/** Each listing reads every claim. */
const MOST_CLAIM_LENGTH = 32 * KIB;

const ownFormatsOf = (claim: Claim | undefined): string =>
  JSON.stringify(
    [claim?.timestampFormat ?? [], claim?.earlierFormats ?? []]
      .flat()
      .filter((format) => format !== DEFAULT_TIMESTAMP_FORMAT),
  );

/** The store as it would be with that file. */
function withFile(store: Shelf, file: string, text: string): Shelf {
  return Object.assign(Object.create(store), {
    listRecords: async (): Promise<string[]> => [...new Set([...(await store.listRecords()), file])],
    readRecords: async (names: string[]): Promise<(string | undefined)[]> =>
      (await store.readRecords(names)).map((stored, index) => (names[index] === file ? text : stored)),
  });
}

/** A backup without a record gets its series and its date from the formats in the claims. */
async function findMoved(store: Shelf, file: string, text: string): Promise<string | undefined> {
  const before = await Catalog.read(store, { depth: 1 }, SILENT);
  const after = await Catalog.read(withFile(store, file, text), { depth: 1 }, SILENT);
  for (const { key, entries } of before.series) {
    const moved = entries.find(
      (entry) => after.seriesOf(entry)?.key !== key || after.named(entry.name)?.time !== entry.time,
    );
    if (moved) return moved.name;
  }
  return undefined;
}

/** What to write for the claim that an append-only client sends. It may name a new owner, and add a format. */
export async function reviewClaim(store: Shelf, key: string, sent: string): Promise<string> {
  const file = claimFile(key);
  const read = async (name: string): Promise<Claim | undefined> =>
    parseClaim((await store.readRecords([name]))[0], name);
  const refuse = (why: string): Error =>
    forbidden(`write the claim ${quote(file)}, which ${why}: the server is append-only`);
  const [wanted, existing] = [sent.length <= MOST_CLAIM_LENGTH ? parseClaim(sent, file) : undefined, await read(file)];
  const { prefix } = wanted ?? {};
  if (!wanted || (prefix === undefined ? key.startsWith(seriesKey('')) : seriesKey(prefix) !== key))
    throw refuse('is not valid');
  const nestedIn = existing ? existing.nestedIn : wanted.nestedIn;
  if (!existing && nestedIn && !belongsIn(prefix ?? '', nestedIn)) throw refuse('is of no nested subvolume');
  const claim = withEarlierFormats({ ...wanted, id: existing?.id ?? wanted.id, nestedIn }, existing);
  const text = claimText(claim);
  if (text.length > MOST_CLAIM_LENGTH) throw refuse('is too long');
  // The claim of the outermost series covers the names of those nested in it.
  const known = existing ?? (nestedIn && (await read(claimFile(seriesKey(nestedIn.prefix)))));
  const moved = ownFormatsOf(claim) === ownFormatsOf(known) ? undefined : await findMoved(store, file, text);
  if (moved !== undefined) throw refuse(`would give ${quote(moved)} another series or date`);
  return text;
}
