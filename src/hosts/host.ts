import { SnapferryError } from '../base/errors.js';
import type { FileRules, Removal } from '../native/filter.js';
import type { EntryStatus, Finding, FlaggedInode, FlagScan, ScrubPlace } from '../native/recovery.js';
import type { Gap, RangeFacts, Wanted } from '../native/salvage.js';
import type { Query, SearchStep } from '../native/search.js';
import type { NamedSubvolume, SubvolumeInfo } from '../native/subvolumes.js';
import type { CheckpointPolicy, Repairs, StreamFormat, StreamPosition } from '../native/transfer.js';
import type { RetentionPolicy } from '../plan/retention.js';
import type { Sizes, SpaceInfo, StreamCost } from '../plan/space.js';
import type { SinkLeg, SourceLeg } from './carry.js';

/** Holds state, locks and what is not yet whole. There is one in each snapshot folder and each target. */
export const PRIVATE_FOLDER = '.snapferry';
/** btrfs-backup's list of the transfers that are still due, in a snapshot folder. */
export const OUTSTANDING_FILE = '.outstanding_transfers';
export const NG_LOCKS = '.btrfs-backup-ng.locks';
/** What snapper and Timeshift keep beside each snapshot. */
export const SIDE_FILES = ['info.xml', 'info.json'];
/** In a store's private folder. Whoever adds or deletes backups holds it. */
export const STORE_LOCK = 'target.lock';
/** Only a store of archives has this in its private folder. */
export const ARCHIVES_IDENTITY = 'identity.json';

export interface HostInfo {
  hostname: string;
  sendVersion: StreamFormat['version'];
  receiveVersion: StreamFormat['version'];
  /** Whether snapferry does the work there, and not btrfs-progs. */
  native: boolean;
  /** Where btrfs-progs does it, and names its version. */
  progsVersion?: string | undefined;
  /** Whether it corrects the kernel's streams, and whether it can take part in a verified transfer. */
  corrects: boolean;
  verifies: boolean;
  /** Whether it can read ranges of files and replace a backup. A native one can then also send `files`, and mend a parent. */
  mends: boolean;
  /** Whether it can send with `delta`. */
  compares?: boolean | undefined;
  /** Whether it can leave files out of a snapshot. */
  filters?: boolean | undefined;
  /** Whether further channels can join a transfer on this server. */
  joins?: boolean | undefined;
  /** Whether the prunes of this server heed holds. */
  heedsHolds?: boolean | undefined;
  /** A confined client may be forbidden these. */
  mayWrite: boolean;
  mayDelete: boolean;
  /** A server's own policy, by which it prunes after each push. */
  keeps?: RetentionPolicy | undefined;
  /** The qgroup that a server puts all of this client's backups in. */
  qgroup?: bigint | undefined;
}

/** The best stream that a host can send. The kernel's compressed stream is safe only once it is corrected. */
export function bestFormat({ sendVersion, corrects }: HostInfo): StreamFormat {
  return { version: sendVersion, compressed: sendVersion === 2 && corrects };
}

/** What is at a path. For one that does not exist, the filesystem is that of its nearest ancestor. */
export interface Place {
  /** With symlinks resolved. */
  path: string;
  exists: boolean;
  parentExists: boolean;
  isDirectory: boolean;
  /** Undefined where it is not btrfs. */
  filesystemUuid: string | undefined;
  /** Set if the path is a subvolume's root. */
  subvolume: SubvolumeInfo | undefined;
  /** The root of the subvolume that the path lies in, if a path leads there. */
  enclosingSubvolume: string | undefined;
  mountPoint: string;
  /** Whether it is mounted read-only. An earlier release does not say. */
  isReadOnly?: boolean | undefined;
  /** A mount point from fstab, above the path, on which nothing is mounted. */
  unmountedAt: string | undefined;
}

export interface LocatedSubvolume {
  /** What a stream request can name as its parent, if anything. */
  path: string | undefined;
  /** `serve` does not pass the name on. */
  lineage: SubvolumeInfo & { name?: string };
}

export interface LinkSettings {
  bytesPerSecond: number | undefined;
  compress: boolean;
  /** 0 is no limit. */
  stallSeconds: number;
}

/** For a stream that no job's settings cover. */
export const STALL_SECONDS = 900;

export const stallMs = ({ stallSeconds }: Pick<LinkSettings, 'stallSeconds'>): number | undefined =>
  stallSeconds > 0 ? Math.min(stallSeconds * 1000, 2 ** 31 - 1) : undefined;

export interface StreamRequest {
  snapshot: string;
  parent: string | undefined;
  format: StreamFormat;
  /** The receiver's copy of the parent may come from an uncorrected stream. */
  healParent?: boolean | undefined;
  /** What that copy is known to have lost. */
  damagedInParent?: Gap[] | undefined;
  /** In place of the kernel's stream: what can be read at this path, or with '.' of all. Only a sink that salvages takes it. */
  files?: string | undefined;
}

export interface SendRequest extends StreamRequest {
  resume: StreamPosition | undefined;
  /** Describe what the stream touches, for a receiver that verifies. */
  verify?: boolean | undefined;
  link: LinkSettings;
}

export interface ReceiveRequest {
  directory: string;
  /** Relative to `directory`; it may lie one folder down. */
  name: string;
  uuid: string;
  /** Names in `directory` of the parent's copies. The stream may build on nothing else. */
  parents: string[];
  qgroup: bigint | undefined;
  skipXattrs: string[];
  checkpoints: CheckpointPolicy | undefined;
  resumeFrom: string | undefined;
  /** Read back and compare before publishing. The sender must be told to verify too. */
  verify?: boolean | undefined;
  /** `name` is a damaged copy of the same snapshot, which goes once the new one is whole. */
  replace?: boolean | undefined;
  /** The next stream will build on this one, and can share a commit with it. */
  moreFollow?: boolean | undefined;
  link: LinkSettings;
}

/** As much of a scrub as fits into some time. It always gets further. */
export interface ScrubTurn {
  subvolumes: string[];
  /** Where the last turn stopped in the first of them. */
  from: ScrubPlace | undefined;
  /** Read in an earlier turn and found sound. What they share with `subvolumes` is not read again. */
  sound: string[];
  milliseconds: number;
}

export interface ScrubbedInTurn {
  /** For those that were finished. */
  findings: Finding[][];
  /** Set if the next one was begun. */
  stoppedAt: ScrubPlace | undefined;
}

/** What a receiver may ask of the sending side. */
export interface Origin {
  /** What is being sent, if that is on this machine. */
  local: StreamRequest | undefined;
  /** What a stream must be mended with before btrfs receive gets it. */
  repairs(): Promise<Repairs>;
}

export interface SealRequest {
  draft: string;
  /** The snapshot that it becomes. */
  path: string;
  rules: FileRules;
  /** If not, rules that leave no file are an error. */
  mayBeEmpty: boolean;
  mostListed: number;
}

export interface FilteredSnapshot {
  lineage: SubvolumeInfo;
  removal: Removal;
}

/** A draft is a writable snapshot under a hidden name. Taking it is quick, and deleting files from it may not be. */
export interface Drafts {
  /** Returns its name in `directory`. */
  make(source: string, directory: string): Promise<string>;
  /** Deletes what the rules exclude, and makes it a read-only snapshot. If that fails, the draft is deleted. */
  seal(request: SealRequest, signal: AbortSignal): Promise<FilteredSnapshot>;
}

export interface Lock {
  release(): Promise<void>;
}

export const tooOld = ({ urlPrefix }: Host, what: string): SnapferryError =>
  new SnapferryError('UNSUPPORTED', `snapferry on ${urlPrefix} is too old to ${what}`, {
    hint: 'Upgrade it there. If the key may run a shell, --ssh-serve never works too.',
  });

/** A machine with btrfs: this one, or one behind ssh. Paths are absolute. */
export interface Host {
  /** Empty for this machine, else what goes before a path to make a URL. */
  readonly urlPrefix: string;
  info(): Promise<HostInfo>;
  probe(path: string): Promise<Place>;

  /** The subvolumes in `directory`, and with `depth` 2 those one folder down. None if it does not exist. */
  subvolumes(directory: string, depth: 1 | 2): Promise<NamedSubvolume[]>;
  /** The subvolumes directly nested in a subvolume. */
  nested(subvolume: string): Promise<NamedSubvolume[]>;
  /** All that this client may see on the filesystem of `near`. None where the host cannot list them. */
  allSubvolumes(near: string): Promise<LocatedSubvolume[]>;
  /** Whether anything but access times and `ignoredFolder`, a path within the subvolume, differs from the snapshot. What `rules` exclude does not count. */
  hasChanged(
    subvolume: string,
    snapshot: string,
    ignoredFolder: string | undefined,
    rules?: FileRules,
  ): Promise<boolean>;
  space(directory: string, qgroup: bigint | undefined): Promise<SpaceInfo>;
  /** Of subvolumes under `directory`. */
  sizes(directory: string, subvolumes: string[], signal: AbortSignal): Promise<Sizes>;
  estimate(request: StreamRequest, signal: AbortSignal): Promise<StreamCost>;
  repairs(request: StreamRequest): Promise<Repairs>;
  /** The inodes of a snapshot that have chattr flags. */
  flagged(snapshot: string, since: FlagScan, signal: AbortSignal): Promise<FlaggedInode[]>;
  /** Reads all data of each subvolume against its checksums. One that has been deleted meanwhile has no findings. */
  scrub(subvolumes: string[], signal: AbortSignal): Promise<Finding[][]>;
  /** Undefined where the host cannot stop and go on. */
  scrubTurn(turn: ScrubTurn, signal: AbortSignal): Promise<ScrubbedInTurn | undefined>;
  /** What each subvolume has at `subpath`, reached through no symlink. */
  statIn(subvolumes: string[], subpath: string): Promise<(EntryStatus | undefined)[]>;
  /** Undefined for each place at which the subvolume has no file. */
  examine(subvolume: string, places: Gap[], wanted: Wanted, signal: AbortSignal): Promise<(RangeFacts | undefined)[]>;
  /** How the matches in each subvolume differ from those in the one before it. */
  search(subvolumes: string[], query: Query, signal: AbortSignal): Promise<SearchStep[]>;

  /** Undefined for each that does not exist. */
  readFiles(paths: string[]): Promise<(string | undefined)[]>;
  /** None if it does not exist. With `onlyFolders`, it may leave out what can be no directory. */
  listFiles(directory: string, onlyFolders?: boolean): Promise<string[]>;
  /** Atomically. Its folder is made if need be. An `unflushed` file may be lost or empty after a power cut. */
  writeFile(path: string, text: string, unflushed?: boolean): Promise<void>;
  /**
   * Files and empty directories. Those that do not exist, and directories that are not empty, are passed over.
   * Unless `unflushed`, earlier deletions reach the disk first, or a power cut could bring a backup back without its side files.
   */
  removeFiles(paths: string[], unflushed?: boolean): Promise<void>;
  /** Makes `directory` and its private folder if need be. A placeholder there becomes a subvolume again. */
  prepareFolder(directory: string): Promise<void>;
  /** Removes what runs that died have left in `directory`. */
  sweep(directory: string): Promise<void>;
  /** Undefined if another process has it. A crash releases it. */
  tryLock(path: string): Promise<Lock | undefined>;

  /** Read-only. With `keepIdentity` it can stand in for `source` as a parent. */
  snapshot(source: string, path: string, keepIdentity?: boolean): Promise<SubvolumeInfo>;
  /** Only for a host that `filters`. */
  readonly drafts?: Drafts;
  deleteSubvolume(path: string, makeWritable?: boolean): Promise<void>;
  /** Waits until deleted subvolumes have given their space back. */
  awaitDeletions(directory: string, signal: AbortSignal): Promise<void>;

  send(request: SendRequest, signal: AbortSignal): Promise<SourceLeg>;
  receive(request: ReceiveRequest, origin: Origin, signal: AbortSignal): Promise<SinkLeg>;

  /** After a lost link: takes our locks again, which also waits until the far side has saved its checkpoint. */
  reconnect(): Promise<void>;
  close(): Promise<void>;
}
