import type { Logger } from '../base/context.js';
import { SnapferryError } from '../base/errors.js';
import { isRecord, readState, type StateFormat, stateText } from '../base/state-file.js';
import { quote } from '../base/text.js';
import type { Target } from '../targets/target.js';
import type { Owner, Series } from './series.js';

/** What a target records about each series in it. */
export interface SeriesRecord {
  owner: Owner;
  /** Both absent for snapper's and Timeshift's snapshots. */
  prefix?: string | undefined;
  timestampFormat?: string | undefined;
  nestedIn?: Series['nestedIn'];
}

export const RECORD_SUFFIX = '.target.json';

const FORMAT: StateFormat<SeriesRecord> = {
  version: 1,
  isValid: (data): data is Record<string, unknown> & SeriesRecord =>
    isRecord(data.owner) && typeof data.owner.source === 'string',
};

export async function readSeriesRecords(
  target: Target,
  keys: string[],
  log: Logger,
): Promise<(SeriesRecord | undefined)[]> {
  const texts = await target.readRecords(keys.map((key) => key + RECORD_SUFFIX));
  return texts.map((text, index) =>
    readState(FORMAT, text, `${target.label}/.snapferry/${keys[index]}${RECORD_SUFFIX}`, log),
  );
}

export function isSameOwner(one: Owner, other: Owner): boolean {
  return one.host === other.host && one.source === other.source && one.filesystem === other.filesystem;
}

export function wrongOwner(series: Series, { host, source }: Owner, where: string): SnapferryError {
  const { layout, owner } = series;
  const what = layout.own ? `the prefix ${quote(layout.own.prefix)}` : `the ${layout.key} series`;
  const other = `${quote(`${host}:${source}`)}${host === owner.host && source === owner.source ? ' on another filesystem' : ''}`;
  const wayOut = layout.own ? 'another prefix with --snapshot-prefix' : 'a folder of its own';
  return new SnapferryError('WRONG_OWNER', `${what} in ${quote(where)} belongs to ${other}`, {
    hint: `Give this source ${wayOut}. If it is the same source after a restore or a rename, use --adopt.`,
  });
}

export async function claimSeries(target: Target, series: Series, existing: SeriesRecord | undefined): Promise<void> {
  const { own } = series.layout;
  const record = {
    ...existing,
    owner: series.owner,
    prefix: own?.prefix,
    timestampFormat: own?.timestampFormat,
    nestedIn: series.nestedIn,
  };
  const text = stateText(FORMAT, record);
  if (!existing || text !== stateText(FORMAT, existing))
    await target.writeRecord(series.layout.key + RECORD_SUFFIX, text);
}
