import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Logger, SILENT } from '../../base/context.js';
import { failureOf } from '../../base/errors.js';
import { shortHash, stateDirectory } from '../../base/paths.js';
import { isRecord, readState, type StateFormat, stateText } from '../../base/state-file.js';
import { quote } from '../../base/text.js';
import { LocalHost } from '../../hosts/local/local-host.js';
import type { ScrubPlace } from '../../native/recovery.js';
import type { Shelf } from '../../targets/target.js';
import type { Catalog } from '../catalog.js';
import { offerNote, readNote } from '../records.js';

/** A *round* reads every backup of a series once, in one verify or in several turns. Times are ISO 8601. */
export interface Round {
  /** When the last round that was finished began. All the series' data has been read since. */
  completed?: string | undefined;
  /** Set while a round is under way. */
  begun?: string | undefined;
  /** When each backup was last checked, by its name. */
  checked: Record<string, string>;
  /** Where the last turn stopped inside a backup. */
  stopped?: ({ uuid: string } & ScrubPlace) | undefined;
}

/** For the levels that read data. */
export type Rounds = { stream?: Round | undefined; full?: Round | undefined };

/** `store` is the id of the series' claim, which tells rotated disks apart. */
type Note = Rounds & { store?: string | undefined; time: string };

export const ROUNDS_SUFFIX = '.verified.json';

const isTime = (value: unknown): boolean => typeof value === 'string' && !Number.isNaN(Date.parse(value));
const isPlace = (place: unknown): boolean =>
  isRecord(place) &&
  [place.inode, place.offset].every((number) => typeof number === 'string' && /^\d{1,19}$/.test(number));
const isRound = (round: unknown): boolean =>
  round === undefined ||
  (isRecord(round) &&
    isRecord(round.checked) &&
    [round.completed ?? [], round.begun ?? [], Object.values(round.checked)].flat().every(isTime) &&
    (round.stopped === undefined || isPlace(round.stopped)));

const FORMAT: StateFormat<Note> = {
  version: 1,
  isValid: (data): data is Record<string, unknown> & Note =>
    isTime(data.time) && isRound(data.stream) && isRound(data.full),
};

/** For a store that cannot be written, as on a failing disk or an append-only server. */
const pathHere = ({ label }: Shelf, key: string): string =>
  join(stateDirectory(), 'verified', shortHash(label), key + ROUNDS_SUFFIX);

function readHere(path: string): Note | undefined {
  try {
    return readState(FORMAT, readFileSync(path, 'utf8'), path, SILENT);
  } catch {
    return undefined;
  }
}

export async function readRounds({ target, files, claims }: Catalog<Shelf>, key: string): Promise<Rounds> {
  const file = key + ROUNDS_SUFFIX;
  const stored = files.has(file) ? await readNote(target, FORMAT, file, SILENT) : undefined;
  const own = readHere(pathHere(target, key));
  const isOwnLater = own && own.store === claims.sound.get(key)?.id && !(stored && stored.time > own.time);
  const { stream, full } = (isOwnLater ? own : stored) ?? {};
  return { stream, full };
}

export async function writeRounds(
  { target, files, claims }: Catalog<Shelf>,
  key: string,
  rounds: Rounds,
  log: Logger,
): Promise<void> {
  const file = key + ROUNDS_SUFFIX;
  const text = stateText(FORMAT, { store: claims.sound.get(key)?.id, time: new Date().toISOString(), ...rounds });
  if (await offerNote(target, files, file, text, true)) return void files.add(file);
  const failure = await failureOf(() => new LocalHost().writeFile(pathHere(target, key), text, true));
  if (failure) log.warning(`cannot remember what was verified in ${quote(target.label)}: ${failure.message}`);
}

/** The moment since which all of a series' data has been read, if it ever was. */
export function lastVerified({ stream, full }: Rounds): number | undefined {
  const times = [stream?.completed ?? [], full?.completed ?? []].flat().map(Date.parse);
  return times.length > 0 ? Math.max(...times) : undefined;
}
