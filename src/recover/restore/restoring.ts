import type { Cleanup } from '../../base/async.js';
import type { Context } from '../../base/context.js';
import type { Connections } from '../../hosts/connections.js';
import type { TargetConfig } from '../../plan/job.js';
import type { Catalog } from '../../series/catalog.js';
import type { Chosen } from '../../series/nested/members.js';
import type { Origins } from '../../series/origins.js';
import type { Choice } from './choose.js';

export interface RestoreRequest extends Choice {
  /** Only this file or directory of the backup: its real path, or that from the backup's root. */
  path?: string | undefined;
  replace?: boolean | undefined;
  /** The new path is a folder, and the subvolume goes into it under the backup's name. */
  into?: boolean | undefined;
  /** False builds on no local snapshot, for when the local data may be damaged. */
  incremental?: boolean | undefined;
  /** Where a backup may be unpacked in order to get files out of it. */
  scratch?: string | undefined;
  /** Go on past damage, and name what is `incomplete`. */
  salvage?: boolean | undefined;
  /** Take archives that are not encrypted, although an identity is given. */
  allowUnencrypted?: boolean | undefined;
  dryRun?: boolean | undefined;
}

export interface Incomplete {
  /** From the backup's root. `.` means that anything may be missing. */
  path: string;
  problem: string;
  /** The bytes that are lost, where that is known. */
  ranges: { start: number; end: number }[];
}

/** What only a dry run says. */
export interface Preview {
  required_bytes: number;
  available_bytes: number;
  fits: boolean;
  would_replace: string | null;
}

export interface Restored extends Partial<Preview> {
  path: string;
  parent: string | null;
  stream_bytes: number;
  nested: string[];
  /** The nested subvolumes that the backup lacks. */
  left_out: string[];
  /** For each backup that was made without some files. The figures are null where its record lacks them. */
  excluded_files?: { snapshot: string; files: number | null; bytes: number | null; largest: string[] }[];
  incomplete: Incomplete[];
  /** Where the subvolume that was replaced now is. */
  replaced: string | null;
  /** Its nested subvolumes that are now in the new one. */
  moved: string[];
  left_to_do: string[];
}

/** What the steps of one restore share. */
export interface Restoring {
  catalog: Catalog;
  config: TargetConfig;
  origins: Origins;
  chosen: Chosen;
  /** The new path, made absolute. */
  destination: string;
  request: RestoreRequest;
  /** Where else a salvage may look: the volume's other targets, and what --source names. */
  otherPlaces: readonly TargetConfig[];
  sources: readonly TargetConfig[];
  /** Each step adds to it. */
  result: Restored;
  connections: Connections;
  context: Context;
  cleanup: Cleanup;
  warn(message: string): void;
}
