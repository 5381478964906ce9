import type { SinkLeg } from '../hosts/carry.js';
import type { Checkpoint } from '../hosts/checkpoint.js';
import type { LinkSettings, Origin } from '../hosts/host.js';
import type { CheckpointPolicy, StreamFormat } from '../native/transfer.js';
import type { SpaceInfo } from '../plan/space.js';
import type { Backup, Snapshot } from '../plan/transfers.js';

/** How a series' backups are told from everything else at a target. */
export interface Naming {
  /** 2 where each backup has a folder of its own, as in `12/snapshot`. */
  depth: 1 | 2;
  /** The file beside each backup that describes it. */
  sideFile?: string;
  /** Undefined for a name that is not of the series. */
  timeOf(name: string, sideText: string | undefined): number | undefined;
}

/**
 * What is checked before a backup is published: its files against the snapshot, an archive's parts against what was
 * written, or only the checksums of the stream on its way.
 */
export type Verification = 'files' | 'stored-bytes' | 'stream';

export interface Delivery {
  snapshot: Snapshot;
  /** The content of the naming's side file. */
  sideText: string | undefined;
  /** The parent, and the target's copies of it. */
  parent: { snapshot: Snapshot; copies: readonly Backup[] } | undefined;
  format: StreamFormat;
  checkpoints: CheckpointPolicy;
  resumeFrom: Checkpoint | undefined;
  verify: Verification | undefined;
  link: LinkSettings;
  origin: Origin;
}

export interface TargetSite {
  exists: boolean;
  /** Tells this disk or store from any other at the same path. Undefined for a store that is still unused. */
  identity: string | undefined;
  /** With symlinks resolved, where that applies. */
  path: string | undefined;
}

/** Somewhere that backups go. Nothing is written before `open`. */
export interface Target {
  readonly label: string;
  /** Whether each incremental needs its parent to be restored. */
  readonly isChained: boolean;

  /** Throws TARGET_ABSENT or NOT_BTRFS if it cannot be used. */
  inspect(): Promise<TargetSite>;
  /** Creates it if need be, locks it, and clears away what dead runs left. Returns its identity. */
  open(wait: boolean): Promise<string>;
  close(): Promise<void>;

  /** Small files of our own, in the private folder. */
  listRecords(): Promise<string[]>;
  readRecords(names: string[]): Promise<(string | undefined)[]>;
  writeRecord(name: string, text: string): Promise<void>;
  removeRecords(names: string[]): Promise<void>;

  backups(naming: Naming): Promise<Backup[]>;
  /** The offered format, or a simpler one if the target cannot take it. */
  streamFormat(offered: StreamFormat): Promise<StreamFormat>;
  /** The most that it can check, given a sender that takes part. */
  verification(): Promise<Verification>;
  /** False where a chain is long or old enough that a full stream is due. */
  mayBuildOn(parent: Backup, all: readonly Backup[], snapshot: Snapshot): boolean;
  receive(delivery: Delivery, signal: AbortSignal): Promise<SinkLeg>;
  checkpoints(): Promise<Checkpoint[]>;
  removeCheckpoint(checkpoint: Checkpoint): Promise<void>;

  mayDelete(): Promise<boolean>;
  remove(backup: Backup, makeWritable: boolean): Promise<void>;
  awaitDeletions(signal: AbortSignal): Promise<void>;
  /** Undefined where it cannot be known. */
  space(): Promise<SpaceInfo | undefined>;
}
