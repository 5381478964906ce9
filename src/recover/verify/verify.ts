import { withCleanup } from '../../base/async.js';
import type { Context } from '../../base/context.js';
import { quote } from '../../base/text.js';
import { withConnections } from '../../hosts/connections.js';
import type { TargetConfig } from '../../plan/job.js';
import type { Entry } from '../../plan/transfers.js';
import { openCatalog } from '../../series/open-catalog.js';
import type { BackupVerdict, VerifyRequest } from './check.js';
import { compareWithSource } from './compare.js';
import { checkMetadata } from './metadata.js';
import { checkStoredBytes } from './stored-bytes.js';

export interface VerifyReport {
  location: string;
  level: VerifyRequest['level'];
  backups: BackupVerdict[];
  /** Problems of the location as a whole. */
  problems: string[];
}

export function verifyLocation(config: TargetConfig, request: VerifyRequest, context: Context): Promise<VerifyReport> {
  return withConnections(context, async (connections) => {
    const { level, prefix, snapshot } = request;
    const catalog = await openCatalog(config, connections);
    const backups: BackupVerdict[] = [];
    for (const series of catalog.series.filter(
      (each) => prefix === undefined || [each.prefix, each.claim?.nestedIn?.prefix].includes(prefix),
    )) {
      const entries = series.entries.filter(({ name }) => (snapshot ?? name) === name);
      const verdicts = new Map(
        entries.map((entry): [Entry, BackupVerdict] => [entry, { name: entry.name, compared: false, problems: [] }]),
      );
      const check = { catalog, config, series, verdicts, request, context };
      checkMetadata(check);
      const unread = level === 'full' ? await withCleanup((cleanup) => compareWithSource(check, cleanup)) : entries;
      if (level !== 'metadata' && unread.length > 0) await checkStoredBytes(check, unread);
      backups.push(...verdicts.values());
    }
    const strangers = prefix === undefined && snapshot === undefined ? catalog.others : [];
    const problems = strangers.map(
      ({ name }) => `${quote(name)} has a name that fits no series, so it was not verified`,
    );
    if (backups.length === 0) problems.push('no backup was found');
    return { location: catalog.target.label, level, backups, problems };
  });
}
