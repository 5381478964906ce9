import { randomUUID } from 'node:crypto';
import { type Logger, SILENT } from '../base/context.js';
import { asError, isInterruption, type SnapferryError } from '../base/errors.js';
import { isInnerPath } from '../base/paths.js';
import { isRecord, readState, type StateFormat, stateText } from '../base/state-file.js';
import type { Host } from '../hosts/host.js';
import { isTimestampFormat } from '../plan/names.js';
import { BtrfsFolder } from '../targets/btrfs-folder.js';
import type { Shelf } from '../targets/target.js';
import { privatePath } from './records.js';

/** Who writes to a series. */
export interface Owner {
  host: string;
  source: string;
  filesystem: string;
  /** The source's UUID. */
  subvolume?: string | undefined;
}

/** For a nested subvolume: the prefix of the outermost series, and the path from there. */
export interface NestedIn {
  prefix: string;
  path: string;
}

/** What a target keeps about each series in it. */
export interface Claim {
  owner: Owner;
  /** Tells this series in this store from any other on the disk, by whatever path it is reached. */
  id?: string | undefined;
  /** Both absent for snapper's and Timeshift's snapshots. */
  prefix?: string | undefined;
  timestampFormat?: string | undefined;
  /** Backups without records may still be named by these. */
  earlierFormats?: string[] | undefined;
  nestedIn?: NestedIn | undefined;
}

const SUFFIX = '.target.json';

const isFormat = (value: unknown): boolean => typeof value === 'string' && isTimestampFormat(value);
export const isNestedIn = (value: unknown): value is NestedIn =>
  isRecord(value) && typeof value.prefix === 'string' && isInnerPath(value.path);

const FORMAT: StateFormat<Claim> = {
  version: 1,
  isValid: (data): data is Record<string, unknown> & Claim =>
    isRecord(data.owner) &&
    typeof data.owner.source === 'string' &&
    typeof (data.owner.host ?? '') === 'string' &&
    typeof (data.owner.filesystem ?? '') === 'string' &&
    typeof (data.prefix ?? '') === 'string' &&
    (data.timestampFormat === undefined || isFormat(data.timestampFormat)) &&
    (data.earlierFormats === undefined ||
      (Array.isArray(data.earlierFormats) && data.earlierFormats.every(isFormat))) &&
    (data.nestedIn === undefined || isNestedIn(data.nestedIn)),
};

export const claimFile = (key: string): string => key + SUFFIX;
export const keyOfClaimFile = (file: string): string | undefined =>
  file.endsWith(SUFFIX) ? file.slice(0, -SUFFIX.length) : undefined;
export const claimText = (claim: Claim): string => stateText(FORMAT, claim);
/** Undefined for one that is damaged. */
export const parseClaim = (text: string | undefined, file: string): Claim | undefined =>
  readState(FORMAT, text, file, SILENT);

export interface Claims {
  /** By the series' key. */
  sound: Map<string, Claim>;
  /** These keep a run from writing to their series, and stop nothing else. */
  unreadable: Map<string, SnapferryError>;
}

/** Reads the claims among the `files` of a private folder. */
export async function readClaims(shelf: Shelf, files: readonly string[], log: Logger): Promise<Claims> {
  const names = files.filter((file) => file.endsWith(SUFFIX));
  const claims: Claims = { sound: new Map(), unreadable: new Map() };
  const texts = await shelf.readRecords(names).catch(() => undefined);
  for (const [index, name] of names.entries()) {
    const key = name.slice(0, -SUFFIX.length);
    try {
      const text = texts ? texts[index] : (await shelf.readRecords([name]))[0];
      const claim = readState(FORMAT, text, privatePath(shelf, name), log);
      if (claim) claims.sound.set(key, claim);
    } catch (thrown) {
      if (isInterruption(asError(thrown))) throw thrown;
      claims.unreadable.set(key, asError(thrown));
    }
  }
  return claims;
}

/** The claims in a folder that may be no store at all, or not ours to read. */
export async function peekAtClaims(host: Host, directory: string): Promise<Claim[]> {
  const folder = new BtrfsFolder(host, directory);
  return [...(await readClaims(folder, await folder.listRecords().catch(() => []), SILENT)).sound.values()];
}

export function hasSameName(one: Owner, other: Owner): boolean {
  return one.host === other.host && one.source === other.source && one.filesystem === other.filesystem;
}

export function isSameSource(one: Owner, other: Owner): boolean {
  return hasSameName(one, other) || (one.subvolume !== undefined && one.subvolume === other.subvolume);
}

/** `claim` with every timestamp format that `existing` knows of, since names may still have those. */
export function withEarlierFormats(claim: Claim, existing: Claim | undefined): Claim {
  const formats = new Set(
    [existing?.earlierFormats ?? [], existing?.timestampFormat ?? [], claim.earlierFormats ?? []].flat(),
  );
  formats.delete(claim.timestampFormat ?? '');
  return { ...claim, earlierFormats: formats.size > 0 ? [...formats] : undefined };
}

/** Writes the claim unless it says that already. What a later release has added to it stays. */
export async function writeClaim(
  shelf: Shelf,
  key: string,
  wanted: Claim,
  existing: Claim | undefined,
): Promise<Claim> {
  const claim = withEarlierFormats({ ...existing, ...wanted, id: existing?.id ?? randomUUID() }, existing);
  const text = claimText(claim);
  if (!existing || text !== claimText(existing)) await shelf.writeRecord(claimFile(key), text);
  return claim;
}
