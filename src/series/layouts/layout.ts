import type { Logger } from '../../base/context.js';
import type { Lineage } from '../../plan/identity.js';
import type { SeriesNames } from '../../plan/names.js';
import { filesystemTag, type Stamp } from '../../plan/stamp.js';
import type { Backup, Entry, Snapshot } from '../../plan/transfers.js';
import type { SideFile } from '../../targets/target.js';
import type { ExcludedFiles, SnapshotRecord } from '../records.js';

export interface SeriesSnapshot extends Snapshot {
  /** If not, it serves only as a parent. */
  sendable: boolean;
  sideFile?: SideFile | undefined;
  /** For another tool's snapshot that is writable, or has files to leave out: the name of the read-only copy to make and send in its place. */
  copyAs?: string | undefined;
  /** For such a copy: the identity of its original, and the UUID of what that was taken of. */
  copyOf?: string | undefined;
  takenOf?: string | null;
  /** For an archive: the name of the one that its stream builds on. */
  needs?: string | undefined;
  /** For one that this run has taken. */
  record?: SnapshotRecord | undefined;
  excludedFiles?: ExcludedFiles | undefined;
}

export interface Listing {
  /** The UUID of the filesystem that the snapshots are on. */
  filesystem: string;
  /** The series' entries in the catalog of the snapshot folder. */
  entries: readonly Entry[];
  /** If files are to be left out: the digest of those rules. */
  rules?: string | undefined;
  /** Hears of snapshots that cannot be sent. */
  log: Logger;
}

/** Where a series' snapshots are, what they are called, and whose they are. */
export interface Layout {
  /** Names the series' files in the private folders of its source and its targets. */
  readonly key: string;
  /** Set if snapferry takes and prunes the snapshots. Another tool's are only sent, and each has a folder of its own. */
  readonly own?: SeriesNames;
  /** For another tool's snapshots: where the subvolume that they are taken of usually is. */
  readonly liveSubvolume?: string | undefined;
  /** Oldest first. */
  list(listing: Listing): Promise<SeriesSnapshot[]>;
  /** Adapts names to what the targets already hold. */
  reconcile?(snapshots: SeriesSnapshot[], backups: readonly Backup[]): void;
  /** Whether a backup's name alone shows that the snapshot has been sent. */
  readonly namesAreUnique?: boolean;
  /** Tells whether one of the backups was made of a snapshot, though under another identity. */
  sentAsAnother?(backups: readonly Backup[]): (snapshot: SeriesSnapshot) => boolean;
  /** For another tool's snapshots: keeps a copy of our own of each pinned one, and of no other. */
  keepPins?(snapshots: readonly SeriesSnapshot[], pinned: ReadonlySet<string>): Promise<void>;
}

/** What the filesystem knows in place of a record. Of a received snapshot it knows only when that arrived. */
export function stampWithoutRecord({ receivedUuid, otransid }: Lineage, time: number, filesystem: string): Stamp {
  return { sequence: 0, time, filesystem: filesystemTag(filesystem), generation: receivedUuid ? 0 : Number(otransid) };
}
