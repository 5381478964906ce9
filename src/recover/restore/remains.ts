import { randomUUID } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { withCleanup } from '../../base/async.js';
import { type Watch, watchProgress } from '../../base/context.js';
import { asError, SnapferryError } from '../../base/errors.js';
import { rawBytes } from '../../base/raw-names.js';
import { carry, type SinkLeg, type SourceLeg } from '../../hosts/carry.js';
import { type Host, tooOld } from '../../hosts/host.js';
import { holdSubvolume, statIfThere, withDirectory } from '../../hosts/local/descriptors.js';
import { receiveLeg } from '../../hosts/local/legs.js';
import { findUnreadable } from '../../hosts/progs/reading.js';
import { type Gap, gapAsBytes, gapFromBytes } from '../../native/salvage.js';
import { createSubvolume, flush, markReceived, setReadOnly } from '../../native/subvolumes.js';
import type { SkippedXattr } from '../../native/transfer.js';
import type { ArchiveTarget } from '../../targets/archive/archive-target.js';
import type { BtrfsTarget } from '../../targets/btrfs-target.js';
import { isDamage, skippableOn } from '../fetch.js';
import { chainTo, costOf, linkFor, NO_LOCAL_COPY } from '../route.js';
import type { Workbench } from '../workbench.js';
import { copyByTar, shellWithTar } from './copy-out.js';
import type { Located } from './locate.js';
import type { Restoring } from './restoring.js';

/** What could be read of a backup: a read-only subvolume on the workbench, with an identity of its own. */
export interface Remains {
  path: string;
  gaps: Gap[];
  streamBytes: number;
  skippedXattrs: SkippedXattr[];
}

const WHOLE: Gap = { path: '', start: 0, end: 0 };

async function receiveRemains(
  { config, context }: Restoring,
  bench: Workbench,
  open: () => Promise<SourceLeg>,
  onProgress: Watch['update'] | undefined,
  earlier?: Remains,
): Promise<Remains> {
  const name = bench.newName();
  let gaps: Gap[] = [];
  return withCleanup(async (cleanup) => {
    const salvage = {
      directory: bench.fd,
      name,
      base: earlier && holdSubvolume(earlier.path, cleanup),
      baseGaps: earlier?.gaps.map(gapAsBytes) ?? [],
      skippableXattrs: skippableOn(config),
    };
    const { finish } = receiveLeg({ destination: bench.fd, staging: bench.fd });
    const leg: SinkLeg = {
      spec: { salvage },
      finish: (result, sourceFailure) => {
        gaps = result.gaps?.map(gapFromBytes) ?? [];
        return finish(result, sourceFailure);
      },
    };
    const { arrivals, passedBytes, sourceFailure } = await carry(open, [async () => leg], {
      signal: context.signal,
      onProgress,
    });
    const [{ receipt, failure } = {}] = arrivals;
    if (!receipt) throw failure;
    if (sourceFailure?.code === 'FORBIDDEN') throw sourceFailure;
    const streamBytes = (earlier?.streamBytes ?? 0) + passedBytes;
    return { path: join(bench.path, name), gaps, streamBytes, skippedXattrs: receipt.skippedXattrs };
  });
}

/** From a host with snapferry, which reads the files one by one. */
export async function remainsOfFiles(
  restoring: Restoring,
  bench: Workbench,
  host: Host,
  snapshot: string,
  { entry, subpath }: Located,
): Promise<Remains> {
  const { config, context } = restoring;
  const stream = { snapshot, parent: undefined, format: { version: 2, compressed: false } as const, files: subpath };
  const watch = watchProgress(context, entry.name, async (stop) => (await host.estimate(stream, stop)).streamBytes);
  const open = (): Promise<SourceLeg> =>
    host.send({ ...stream, resume: undefined, link: linkFor(config) }, context.signal);
  return receiveRemains(restoring, bench, open, watch?.update).finally(() => watch?.end());
}

/** tar gives a file up at its first bad block, so all of each damaged file counts as a gap. */
async function remainsByTar(
  restoring: Restoring,
  bench: Workbench,
  target: BtrfsTarget,
  wanted: Located,
): Promise<Remains> {
  const { entry, subpath } = wanted;
  const shell = await shellWithTar(restoring);
  if (!shell)
    throw new SnapferryError(
      'UNSUPPORTED',
      `a salvage needs snapferry, or GNU tar as root, on ${target.host.urlPrefix}`,
    );
  const name = bench.newName();
  const path = join(bench.path, name);
  await createSubvolume(bench.fd, name);
  const into = join(path, dirname(subpath));
  mkdirSync(rawBytes(into), { recursive: true });
  const copy = { from: target.pathOf(entry.name), subpath, into, label: entry.name, goOn: true };
  const { bytes, hadTrouble } = await copyByTar(restoring, shell, copy);
  const [findings = []] = hadTrouble ? await findUnreadable(shell, [copy.from], subpath, restoring.context.signal) : [];
  return withDirectory(path, async (root) => {
    await flush(root);
    await markReceived(root, randomUUID(), 0n);
    await setReadOnly(root, true);
    const files = new Set(findings.flatMap(({ lost }) => lost?.map((gap) => gap.path) ?? ''));
    const gaps = [...files].map((file) => ({
      path: file,
      start: 0,
      end: (file && statIfThere(root, file)?.size) || 0,
    }));
    return { path, gaps, streamBytes: bytes, skippedXattrs: [] };
  });
}

export async function remainsOfSubvolume(
  restoring: Restoring,
  bench: Workbench,
  target: BtrfsTarget,
  wanted: Located,
): Promise<Remains> {
  const { host } = target;
  const { native, mends } = await host.info();
  if (!mends) throw tooOld(host, 'send what is left of a damaged backup');
  return native
    ? remainsOfFiles(restoring, bench, host, target.pathOf(wanted.entry.name), wanted)
    : remainsByTar(restoring, bench, target, wanted);
}

/** Each link is applied as far as it goes, on top of what the links before it gave. */
export async function remainsOfArchives(
  restoring: Restoring,
  bench: Workbench,
  target: ArchiveTarget,
  { entry }: Located,
): Promise<Remains> {
  const { catalog, context, warn } = restoring;
  const { links } = chainTo(catalog, entry, NO_LOCAL_COPY);
  const watch = watchProgress(
    context,
    entry.name,
    async (stop) => (await costOf(catalog, { links }, stop)).streamBytes,
  );
  let remains: Remains | undefined;
  try {
    for (const link of links) {
      const earlier = remains;
      const onProgress = watch && ((bytes: number) => watch.update((earlier?.streamBytes ?? 0) + bytes));
      try {
        remains = await receiveRemains(
          restoring,
          bench,
          () => target.send(link, context.signal, true),
          onProgress,
          earlier,
        );
        if (earlier) await bench.discard(earlier.path);
      } catch (thrown) {
        if (!isDamage(asError(thrown))) throw thrown;
        warn(`nothing of the archive ${link.name} can be used: ${asError(thrown).message}`);
        earlier?.gaps.push(WHOLE);
      }
    }
  } finally {
    await watch?.end();
  }
  if (remains) return remains;
  throw new SnapferryError('DAMAGED', `nothing of ${entry.name} can be salvaged: the start of its chain is lost`, {
    hint: 'Choose a backup of another chain with --snapshot.',
  });
}
