import { SnapferryError } from '../base/errors.js';
import { rawBytes, rawName } from '../base/raw-names.js';
import { MIB } from '../base/units.js';
import { call, runTask } from './addon.js';
import type { EntryStatus } from './recovery.js';

export interface Query {
  /** Globs for whole paths. A part that is `**` stands for any number of directories. */
  patterns: string[];
  /** Goes before each path for the match. Empty, or with a final slash. */
  prefix: string;
  ignoreCase: boolean;
}

/** How the matches in one backup differ from those in the one before. Paths are raw names. */
export interface SearchStep {
  /** Without a status, the path is gone. A status has only the type in its mode, and no size for a directory. */
  changes: { path: string; status: EntryStatus | undefined }[];
  /** The directories that could not be read: each with a final slash, or empty for the whole. */
  unreadable: string[];
}

type RawStep = { changes: { path: Buffer; status?: EntryStatus }[]; unreadable: Buffer[] };

const MOST_MATCHES = 200_000;
// All steps together must fit one reply of a server.
const MOST_RESULT_BYTES = 48 * MIB;
const BYTES_BESIDE_A_PATH = 90;

/** Follows the paths that match through one backup after another. */
export class Search {
  private readonly handle: unknown;
  private resultBytes = 0;

  constructor(
    { patterns, prefix, ignoreCase }: Query,
    private readonly signal: AbortSignal,
  ) {
    const limits = { mostMatches: MOST_MATCHES, mostBytes: MOST_RESULT_BYTES };
    this.handle = call('openSearch', { patterns: patterns.map(rawBytes), prefix, ignoreCase, ...limits });
  }

  private async step(task: string, fields: object): Promise<SearchStep> {
    const { handle, signal } = this;
    const { changes, unreadable } = await runTask<RawStep>(task, { handle, ...fields }, { signal });
    for (const { path } of changes) this.resultBytes += path.length + BYTES_BESIDE_A_PATH;
    if (this.resultBytes > MOST_RESULT_BYTES)
      throw new SnapferryError('BAD_INPUT', 'too many versions match; use a narrower pattern');
    return {
      changes: changes.map(({ path, status }) => ({ path: rawName(path), status })),
      unreadable: unreadable.map(rawName),
    };
  }

  /** `previous` is the subvolume that was searched last. Only what differs from it is read. */
  inSubvolume(fd: number, previous: number | undefined): Promise<SearchStep> {
    return this.step('searchSubvolume', { fd, previous });
  }

  /** Takes in a full stream, or an incremental on top of the last. */
  follow(fd: number): Promise<void> {
    return runTask('followStream', { handle: this.handle, fd }, { signal: this.signal });
  }

  /** Searches what the streams have built. */
  inStreams(): Promise<SearchStep> {
    return this.step('searchStreams', {});
  }
}
