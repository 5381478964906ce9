import type { Context } from '../../base/context.js';
import type { Connections } from '../../hosts/connections.js';
import type { Finding } from '../../native/recovery.js';
import type { TargetConfig } from '../../plan/job.js';
import type { Entry } from '../../plan/transfers.js';
import type { Catalog, CatalogSeries } from '../../series/catalog.js';
import type { Problem, VerifyLevel } from '../../series/damage.js';
import type { Origin } from '../../series/origins.js';

export interface VerifyRequest {
  level: VerifyLevel;
  prefix?: string | undefined;
  snapshot?: string | undefined;
  /** Places on filesystems that have the snapshots, or other backups. The source's own is found without this. */
  sources?: TargetConfig[] | undefined;
  scratch?: string | undefined;
  repair?: boolean | undefined;
  /** With `repair`: only find out what could be repaired. */
  dryRun?: boolean | undefined;
  /** Seconds, after which it stops. The next verify with a limit goes on from there. */
  maxTime?: number | undefined;
}

/** By name: what was found in the stored bytes of the backups that a turn has read already. */
export type ReadBefore = ReadonlyMap<string, Finding[]>;

export interface Verdict {
  /** Whether it was compared with its snapshot. */
  compared: boolean;
  /** `path` is a file in the backup, or of the archive; `.` is the whole. */
  problems: Problem[];
  /** What is wrong with its snapshot, and so could not be compared. */
  ofSource: Finding[];
}

/** One series of a store that is being checked. */
export interface Check {
  catalog: Catalog;
  config: TargetConfig;
  series: CatalogSeries;
  origin: Origin;
  request: VerifyRequest;
  connections: Connections;
  context: Context;
  warn(message: string): void;
}

/** Each level adds to these. */
export type Verdicts = Map<Entry, Verdict>;

export function addProblems(verdict: Verdict | undefined, level: VerifyLevel, findings: readonly Finding[]): void {
  verdict?.problems.push(...findings.map((finding) => ({ ...finding, level })));
}
