import type { Context } from '../../base/context.js';
import type { Finding } from '../../native/recovery.js';
import type { TargetConfig } from '../../plan/job.js';
import type { Entry } from '../../plan/transfers.js';
import type { Catalog, CatalogSeries } from '../../series/catalog.js';

export interface VerifyRequest {
  level: 'metadata' | 'stream' | 'full';
  prefix?: string | undefined;
  snapshot?: string | undefined;
  /** Any path on the filesystem that has the snapshots. By default, the source that the target has on record. */
  source?: string | undefined;
  scratch?: string | undefined;
}

export interface BackupVerdict {
  name: string;
  /** Whether it was compared with its snapshot. */
  compared: boolean;
  /** `path` is a file in the backup, or of the archive; `.` is the whole. */
  problems: Finding[];
}

/** One series on its way through the levels, each of which adds to `verdicts`. */
export interface Check {
  catalog: Catalog;
  config: TargetConfig;
  series: CatalogSeries;
  verdicts: Map<Entry, BackupVerdict>;
  request: VerifyRequest;
  context: Context;
}
