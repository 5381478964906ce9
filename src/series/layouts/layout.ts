import type { Backup, Snapshot } from '../../plan/transfers.js';
import type { Naming } from '../../targets/target.js';

export interface SeriesSnapshot extends Snapshot {
  /** If not, it serves only as a parent. */
  sendable: boolean;
  sideText?: string | undefined;
  /** For another tool's writable snapshot: the name of the read-only copy to make and send in its place. */
  copyAs?: string | undefined;
}

/** A series whose snapshots snapferry takes and prunes itself. */
export interface OwnSeries {
  readonly prefix: string;
  readonly timestampFormat: string;
  /** For a snapshot taken at `now`: a name that is neither in the last listing nor in `alsoTaken`, and its time. */
  next(now: number, alsoTaken: readonly string[]): { name: string; time: number };
}

/** Where a series' snapshots are, what they are called, and whose they are. */
export interface Layout {
  /** Names the series' files in the private folders of its source and its targets. */
  readonly key: string;
  readonly naming: Naming;
  /** Undefined for another tool's snapshots, which are only sent. */
  readonly own?: OwnSeries;
  /** Oldest first. */
  list(): Promise<SeriesSnapshot[]>;
  /** Adapts names to what the targets already hold. */
  reconcile?(snapshots: SeriesSnapshot[], backups: readonly Backup[]): void;
  /** Whether a backup's name alone shows that the snapshot has been sent. */
  readonly namesAreUnique?: boolean;
  /** For another tool's snapshots: keeps a copy of our own of each pinned one, and of no other. */
  keepPins?(snapshots: readonly SeriesSnapshot[], pinned: ReadonlySet<string>): Promise<void>;
}

export const byGeneration = (one: bigint, other: bigint): number => Number(one - other);
