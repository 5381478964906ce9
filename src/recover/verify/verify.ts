import { hostname } from 'node:os';
import type { Cleanup } from '../../base/async.js';
import { withCleanup } from '../../base/async.js';
import type { Context } from '../../base/context.js';
import { unlessMissing } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { withConnections } from '../../hosts/connections.js';
import { holdDirectory, holdSubvolume } from '../../hosts/local/descriptors.js';
import { compareTrees, type Finding } from '../../native/recovery.js';
import { filesystemInfo, subvolumeInfo } from '../../native/subvolumes.js';
import { isIntact } from '../../plan/identity.js';
import type { TargetConfig } from '../../plan/job.js';
import { type Catalog, type CatalogEntry, type CatalogSeries, openCatalog } from '../../series/catalog.js';
import { readSkippedXattrNames } from '../../series/side-records.js';
import { ArchiveTarget } from '../../targets/archive/archive-target.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { Fetcher, findLocalCopies } from '../fetch.js';
import { DEFAULT_SCRATCH, Workbench } from '../workbench.js';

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

export interface VerifyReport {
  location: string;
  level: VerifyRequest['level'];
  backups: BackupVerdict[];
  /** Problems of the location as a whole. */
  problems: string[];
}

interface Check {
  catalog: Catalog;
  config: TargetConfig;
  series: CatalogSeries;
  verdicts: Map<CatalogEntry, BackupVerdict>;
  request: VerifyRequest;
  context: Context;
}

function checkMetadata({ catalog, series, verdicts }: Check): void {
  const { target } = catalog;
  const all = new Map(
    [...catalog.others, ...catalog.series.flatMap(({ entries }) => entries)].map((each) => [each.name, each]),
  );
  const hasBackups = series.record !== undefined || series.entries.some(({ lineage }) => lineage.receivedUuid);
  for (const [entry, { problems }] of verdicts) {
    const add = (problem: string): unknown => problems.push({ path: '.', problem });
    if (target instanceof ArchiveTarget) {
      problems.push(...target.archiveOf(entry).defects.map(({ file, problem }) => ({ path: file, problem })));
      const seen = new Set([entry.name]);
      for (let name = entry.needs; name !== undefined; name = all.get(name)?.needs) {
        const isSound = !seen.has(name) && all.get(name)?.lineage.readOnly;
        seen.add(name);
        if (isSound) continue;
        add(`its chain is broken: the archive ${quote(name)} is ${all.has(name) ? 'damaged' : 'missing'}`);
        break;
      }
    } else if (!entry.lineage.readOnly) add('it is writable');
    else if (!isIntact(entry.lineage)) add('it was changed after it was received');
    else if (hasBackups && !entry.lineage.receivedUuid) add('it has no received UUID, so it is not a whole backup');
  }
}

async function checkStoredBytes(
  { catalog: { target }, verdicts, context }: Check,
  entries: CatalogEntry[],
): Promise<void> {
  if (target instanceof BtrfsTarget) {
    const findings = await target.scrub(
      entries.map(({ name }) => name),
      context.signal,
    );
    for (const [index, entry] of entries.entries()) verdicts.get(entry)?.problems.push(...(findings[index] ?? []));
  }
  for (const entry of entries) {
    const verdict = verdicts.get(entry);
    if (!(target instanceof ArchiveTarget) || !verdict) continue;
    const found = (await target.findDamage(entry, context.signal)).map(({ file, problem }) => ({
      path: file,
      problem,
    }));
    verdict.problems.push(...found.filter(({ path }) => !verdict.problems.some((known) => known.path === path)));
  }
}

/** A descriptor on the source's filesystem, if that is on this machine. */
function holdSource({ series, request }: Check, cleanup: Cleanup): number | undefined {
  if (request.source !== undefined) return holdDirectory(request.source, cleanup);
  const { host, source = '', filesystem } = series.record?.owner ?? {};
  const fd = host === hostname() ? unlessMissing(() => holdDirectory(source, cleanup)) : undefined;
  return fd !== undefined && filesystemInfo(fd)?.uuid === filesystem ? fd : undefined;
}

/** Returns the entries whose stored bytes this has not read. */
async function compareWithSource(check: Check, cleanup: Cleanup): Promise<CatalogEntry[]> {
  const { catalog, verdicts, context, request } = check;
  const { target } = catalog;
  const source = holdSource(check, cleanup);
  const ignored = await readSkippedXattrNames(target, context.log);
  const withSnapshot = <T>(entry: CatalogEntry, work: (fd: number | undefined) => Promise<T>): Promise<T> =>
    withCleanup((step) => {
      const copies = source !== undefined && filesystemInfo(source) ? findLocalCopies(source, entry, step) : [];
      // The backup can be on that filesystem too, and is no witness for itself.
      return work(copies.find((fd) => subvolumeInfo(fd).uuid !== entry.lineage.uuid));
    });
  const compare = (entry: CatalogEntry, copy: number): Promise<void> =>
    withSnapshot(entry, async (snapshot) => {
      const verdict = verdicts.get(entry);
      if (snapshot === undefined || !verdict) return;
      const report = (doneBytes: number, finished = false): void =>
        context.onProgress?.({ label: entry.name, doneBytes, totalBytes: undefined, finished });
      verdict.problems.push(
        ...(await compareTrees(snapshot, copy, ignored, {
          signal: context.signal,
          onProgress: context.onProgress && report,
        })),
      );
      verdict.compared = true;
      report(0, true);
    });

  const entries = [...verdicts.keys()];
  if (target instanceof BtrfsTarget && target.host.urlPrefix === '') {
    for (const entry of entries)
      await withCleanup((step) => compare(entry, holdSubvolume(target.pathOf(entry.name), step)));
    return entries.filter((entry) => !verdicts.get(entry)?.compared);
  }
  const tried: CatalogEntry[] = [];
  for (const entry of entries)
    if (target.isChained || (await withSnapshot(entry, async (fd) => fd !== undefined))) tried.push(entry);
  if (tried.length === 0) return entries;
  const bench = await Workbench.anywhere(request.scratch ?? DEFAULT_SCRATCH, cleanup, context);
  const failures = await new Fetcher(catalog, check.config, bench, context).replay(tried, check.series, compare);
  for (const [entry, { message }] of failures) verdicts.get(entry)?.problems.push({ path: '.', problem: message });
  return entries.filter((entry) => !tried.includes(entry) || failures.has(entry));
}

export function verifyLocation(config: TargetConfig, request: VerifyRequest, context: Context): Promise<VerifyReport> {
  return withConnections(context, async (connections) => {
    const { level, prefix, snapshot } = request;
    const catalog = await openCatalog(config, connections);
    const backups: BackupVerdict[] = [];
    for (const series of catalog.series.filter(
      (each) => prefix === undefined || [each.prefix, each.record?.nestedIn?.prefix].includes(prefix),
    )) {
      const entries = series.entries.filter(({ name }) => (snapshot ?? name) === name);
      const verdicts = new Map(
        entries.map((entry): [CatalogEntry, BackupVerdict] => [
          entry,
          { name: entry.name, compared: false, problems: [] },
        ]),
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
