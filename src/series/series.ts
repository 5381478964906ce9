import type { Host, Place } from '../hosts/host.js';
import type { NestedIn, Owner } from './claims.js';
import type { Layout } from './layouts/layout.js';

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
  /** The subvolume that the snapshots are taken of, if it can be found. For another tool's, that is not the source. */
  live: Place | undefined;
  nestedIn?: NestedIn | undefined;
  /** For a nested subvolume that no longer exists. Its series is only sent and pruned. */
  isGone?: boolean;
}
