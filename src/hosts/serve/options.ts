import type { RetentionPolicy } from '../../plan/retention.js';

export interface ServeOptions {
  root?: string | undefined;
  appendOnly?: boolean | undefined;
  readOnly?: boolean | undefined;
  keepBackups?: RetentionPolicy | undefined;
  qgroup?: bigint | undefined;
}

/** A folder of backups that a request works in. */
export interface ServedStore {
  /** As the client named it. */
  label: string;
  /** As the gate gave it. */
  directory: string;
}

export interface Pruned {
  pruned: number;
  problems: string[];
}

/** Does for a server what takes a knowledge of series, which a host does not have. */
export interface Steward {
  /** Applies the server's policy. The caller holds the store's lock. */
  prune(store: ServedStore): Promise<Pruned>;

  // The rest is for an append-only server.

  /** The text to write for a file in the private folder. Throws if it would change an earlier backup. */
  review(store: ServedStore, file: string, text: string): Promise<string>;
  /** Comes before a backup is received. */
  admit(store: ServedStore, name: string, identity: string): Promise<void>;
  /** From now on, all that the store holds counts as earlier. */
  closePush(store: ServedStore): Promise<void>;
}
