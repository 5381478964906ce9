import { hostname } from 'node:os';
import { type Cleanup, withCleanup } from '../../base/async.js';
import { unlessMissing } from '../../base/errors.js';
import { holdDirectory, holdSubvolume } from '../../hosts/local/descriptors.js';
import { compareTrees } from '../../native/recovery.js';
import { filesystemInfo, subvolumeInfo } from '../../native/subvolumes.js';
import type { Entry } from '../../plan/transfers.js';
import { readSkippedXattrNames } from '../../series/side-records.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { Fetcher, findLocalCopies } from '../fetch.js';
import { DEFAULT_SCRATCH, Workbench } from '../workbench.js';
import type { Check } from './check.js';

/** A descriptor on the source's filesystem, if that is on this machine. */
function holdSource({ series, request }: Check, cleanup: Cleanup): number | undefined {
  if (request.source !== undefined) return holdDirectory(request.source, cleanup);
  const { host, source = '', filesystem } = series.claim?.owner ?? {};
  const fd = host === hostname() ? unlessMissing(() => holdDirectory(source, cleanup)) : undefined;
  return fd !== undefined && filesystemInfo(fd)?.uuid === filesystem ? fd : undefined;
}

/** Returns the entries whose stored bytes this has not read. */
export async function compareWithSource(check: Check, cleanup: Cleanup): Promise<Entry[]> {
  const { catalog, verdicts, context, request } = check;
  const { target } = catalog;
  const source = holdSource(check, cleanup);
  const ignored = await readSkippedXattrNames(target, context.log);
  const withSnapshot = <T>(entry: Entry, work: (fd: number | undefined) => Promise<T>): Promise<T> =>
    withCleanup((step) => {
      const copies = source !== undefined && filesystemInfo(source) ? findLocalCopies(source, entry, step) : [];
      // The backup can be on that filesystem too, and is no witness for itself.
      return work(copies.find((fd) => subvolumeInfo(fd).uuid !== entry.lineage.uuid));
    });
  const compare = (entry: Entry, copy: number): Promise<void> =>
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
  const tried: Entry[] = [];
  for (const entry of entries)
    if (target.isChained || (await withSnapshot(entry, async (fd) => fd !== undefined))) tried.push(entry);
  if (tried.length === 0) return entries;
  const bench = await Workbench.anywhere(request.scratch ?? DEFAULT_SCRATCH, cleanup, context);
  const failures = await new Fetcher(catalog, check.config, bench, context).replay(tried, check.series, compare);
  for (const [entry, { message }] of failures) verdicts.get(entry)?.problems.push({ path: '.', problem: message });
  return entries.filter((entry) => !tried.includes(entry) || failures.has(entry));
}
