import type { SnapferryError } from '../../base/errors.js';

// These are the JSON that `status` prints. Times are ISO 8601.

export interface Newest {
  name: string;
  time: string;
  age_seconds: number;
}

export interface LastError {
  time: string;
  message: string;
}

export interface TargetStatus {
  target: string;
  optional: boolean;
  reachable: boolean;
  /** Why it is not reachable. Then `newest` and `pending` come from the source's record, and the rest is unknown. */
  error?: SnapferryError | undefined;
  backup_count: number | null;
  /** The times of the backups, oldest first. */
  kept: string[];
  newest: Newest | null;
  stale: boolean;
  /** The backups that a verify has found damaged. */
  damaged: string[];
  /** The snapshots that the next run would send, besides its own. */
  pending: string[];
  free_bytes: number | null;
  total_bytes: number | null;
  last_success: string | null;
  last_error: LastError | null;
}

export interface VolumeStatus {
  source: string;
  /** Tells apart the series of one source. */
  series: string | null;
  error?: SnapferryError | undefined;
  snapshot_count: number;
  kept: string[];
  newest: Newest | null;
  /** Whether any target is stale, or without targets, the snapshots are. */
  stale: boolean;
  /** The snapshots that the source keeps as a disk's next parent. */
  pins: { snapshot: string; target: string; disk: string }[];
  free_bytes: number | null;
  total_bytes: number | null;
  last_error: LastError | null;
  targets: TargetStatus[];
}

export interface StatusReport {
  time: string;
  max_age_seconds: number | null;
  stale: boolean;
  volumes: VolumeStatus[];
}
