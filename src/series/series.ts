import type { Host, Place } from '../hosts/host.js';
import type { Layout } from './layouts/layout.js';

/** Who may write to a series at a target. */
export interface Owner {
  host: string;
  source: string;
  filesystem: string;
}

/** One line of snapshots. A job has several with `recursive`, and for Timeshift's subvolumes. */
export interface Series {
  host: Host;
  source: Place;
  /** The source as users see it. */
  label: string;
  owner: Owner;
  /** With the native layout, where the snapshots are. */
  folder: string;
  /** Where its state and lock are: in `folder`, or on this machine if the source lets us write nothing. */
  home: { host: Host; folder: string };
  layout: Layout;
  /** For a nested subvolume: the prefix of the outermost series, and the path from there. */
  nestedIn?: { prefix: string; path: string } | undefined;
}
