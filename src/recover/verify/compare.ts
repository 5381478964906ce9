import { type Cleanup, withCleanup } from '../../base/async.js';
import { watchProgress } from '../../base/context.js';
import { asError, hasErrno } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { holdDirectory, holdSubvolume } from '../../hosts/local/descriptors.js';
import { holdUnmapped } from '../../hosts/local/unmapped.js';
import { compareTrees, type Finding, UNREADABLE_DATA } from '../../native/recovery.js';
import { filesystemInfo, subvolumeInfo } from '../../native/subvolumes.js';
import { locationText } from '../../plan/location.js';
import type { Entry } from '../../plan/transfers.js';
import { readSkippedXattrNames } from '../../series/side-records.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { Fetcher } from '../fetch.js';
import { findSourceFilesystem } from '../origin.js';
import { findLocalCopies } from '../route.js';
import { DEFAULT_SCRATCH, Workbench } from '../workbench.js';
import { addProblems, type Check, type Verdicts } from './check.js';
import { checkChains } from './metadata.js';
import { checkStoredBytes } from './stored-bytes.js';

/** Descriptors on the filesystems of this machine that may have the snapshots. */
function holdSources({ origin, request, warn }: Check, cleanup: Cleanup): number[] {
  const given = (request.sources ?? []).flatMap(({ location }) => {
    if (location.kind === 'btrfs' && !location.ssh) return location.path;
    // A repair has a use for the others.
    if (!request.repair)
      warn(`--source ${quote(locationText(location))} is not compared with: it is no btrfs on this machine`);
    return [];
  });
  const paths = given.length > 0 ? given : [findSourceFilesystem(origin) ?? []].flat();
  return paths.map((path) => holdDirectory(path, cleanup)).filter((fd) => filesystemInfo(fd));
}

/** Compares what it can. Returns the comparisons that failed, and why. */
async function compareAll(check: Check, verdicts: Verdicts, cleanup: Cleanup): Promise<Map<Entry, Failure>> {
  const { catalog, context, request } = check;
  const { target } = catalog;
  const sources = holdSources(check, cleanup);
  const ignored = await readSkippedXattrNames(target, context.log);
  const failures = new Map<Entry, Failure>();
  const withSnapshot = <T>(entry: Entry, work: (fd: number | undefined, step: Cleanup) => Promise<T>): Promise<T> =>
    withCleanup((step) => {
      const copies = sources.flatMap((source) => findLocalCopies(source, entry, step));
      // The backup can be on that filesystem too, and is no witness for itself.
      const snapshot = copies.find((fd) => subvolumeInfo(fd).uuid !== entry.lineage.uuid);
      return work(snapshot, step);
    });
  const compare = (entry: Entry, copy: number): Promise<void> =>
    withSnapshot(entry, async (snapshot, step) => {
      const verdict = verdicts.get(entry);
      if (!verdict || snapshot === undefined) return;
      const watch = watchProgress(context, entry.name, async () => undefined);
      step.add(() => watch?.end());
      const [original, own] = [await holdUnmapped(snapshot, step), await holdUnmapped(copy, step)];
      try {
        const found = await compareTrees(original, own, ignored, { signal: context.signal, onProgress: watch?.update });
        for (const each of found.ofCopy)
          addProblems(verdict, each.problem === UNREADABLE_DATA ? 'stream' : 'full', [each]);
        Object.assign(verdict, { compared: true, ofSource: found.ofOriginal });
      } catch (thrown) {
        if (!hasErrno(thrown, 'EIO', 'EUCLEAN')) throw thrown;
        failures.set(entry, { finding: { path: '.', problem: asError(thrown).message }, mayBeOfSource: true });
      }
    });

  const entries = [...verdicts.keys()];
  if (target instanceof BtrfsTarget && target.host.urlPrefix === '') {
    for (const entry of entries)
      await withCleanup((step) => compare(entry, holdSubvolume(target.pathOf(entry.name), step)));
    return failures;
  }
  const tried: Entry[] = [];
  for (const entry of entries)
    if (target.isChained || (await withSnapshot(entry, async (fd) => fd !== undefined))) tried.push(entry);
  if (tried.length === 0) return failures;
  const bench = await Workbench.anywhere(request.scratch ?? DEFAULT_SCRATCH, cleanup, context);
  const fetcher = new Fetcher(catalog, check.config, bench, context);
  for (const [entry, { message }] of await fetcher.replay(tried, check.series, compare))
    failures.set(entry, { finding: { path: '.', problem: message }, mayBeOfSource: false });
  return failures;
}

interface Failure {
  finding: Finding;
  mayBeOfSource: boolean;
}

/** Also reads the stored bytes that no comparison has, and checks the chains. */
export async function compareWithSource(check: Check, verdicts: Verdicts): Promise<void> {
  const { target } = check.catalog;
  const failures = await withCleanup((cleanup) => compareAll(check, verdicts, cleanup));
  // A trial restore reads all of an archive. From a server it passes over what the sender has in its cache, or sent before.
  const isRead = (entry: Entry): boolean =>
    !failures.has(entry) &&
    (target.isChained ||
      (target instanceof BtrfsTarget && !target.host.urlPrefix && verdicts.get(entry)?.compared === true));
  const unread = [...verdicts.keys()].filter((entry) => !isRead(entry));
  if (unread.length > 0) await checkStoredBytes(check, verdicts, unread);
  checkChains(check, verdicts);
  // The stored bytes tell whose fault a failure was, and say it better.
  for (const [entry, verdict] of verdicts) {
    const failure = failures.get(entry);
    if (!failure || verdict.problems.length > 0) continue;
    if (failure.mayBeOfSource) verdict.ofSource.push(failure.finding);
    else addProblems(verdict, 'full', [failure.finding]);
  }
}
