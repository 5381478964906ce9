import { cached } from '../../base/collections.js';
import { asError, failureOf, isInterruption, type SnapferryError, usageError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { bestFormat, STORE_LOCK } from '../../hosts/host.js';
import type { StreamFormat } from '../../native/transfer.js';
import { identityOf } from '../../plan/identity.js';
import type { TargetConfig } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import { reorderAmong } from '../../plan/order.js';
import { KEEP_ALL } from '../../plan/retention.js';
import { Catalog } from '../../series/catalog.js';
import { writeClaim } from '../../series/claims.js';
import { readKnownTarget, updateKnownTarget } from '../../series/known-targets.js';
import { UNNAMED_KEY } from '../../series/layouts/stored.js';
import { isAheadOf, requireOwner, requireSameSeries } from '../../series/ownership.js';
import { readPruned } from '../../series/store/pruned.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { makeTarget } from '../../targets/make-target.js';
import { absent, isTargetAway } from '../../targets/presence.js';
import type { Target, TargetSite } from '../../targets/target.js';
import { noteDisk } from '../save-state.js';
import { fail, type OpenTarget, type SeriesRun, warn, warnOnce } from '../series-run.js';
import { introduceServer } from '../server/expect.js';
import { claimantOf, namingOf } from '../source-past.js';
import { disksOf, rememberDisk, requireEnrolled, requireMounted } from './presence.js';
import { verificationFor } from './verify-limits.js';

/** Only `write` changes the target. `guarded` refuses the targets that `write` would; `look` takes any. */
export type Access = 'write' | 'guarded' | 'look';

async function inspect(run: SeriesRun, target: Target, access: Access): Promise<TargetSite> {
  try {
    return await target.inspect();
  } catch (thrown) {
    if (disksOf(run, target.label).length > 0 && asError(thrown).code === 'NOT_BTRFS')
      throw absent(`${quote(target.label)} is no longer on btrfs, so its disk is not mounted`);
    if (access !== 'look' || !run.job.skipFilesystemChecks || asError(thrown).code !== 'NOT_BTRFS') throw thrown;
    warn(run, `${asError(thrown).message}, so a run would refuse it`);
    return { exists: true, identity: undefined, path: undefined };
  }
}

async function requireOwnSeries(run: SeriesRun, catalog: Catalog, disk: string): Promise<void> {
  const { layout, nestedIn } = run.series;
  const unreadable = catalog.claims.unreadable.get(layout.key);
  if (unreadable) throw unreadable;
  // Whoever owns the outermost series owns those nested in it.
  if (run.job.adopt || (nestedIn && catalog.claims.sound.get(layout.key)?.nestedIn?.prefix === nestedIn.prefix)) return;
  await (run.series.store ? requireSameSeries(run, catalog) : requireOwner(claimantOf(run), catalog, disk));
}

/** Every run leaves a claim before it adds a backup, so one listing shows that, where a reading takes three. */
async function isStillUnused({ target, files }: Catalog): Promise<boolean> {
  if (!(target instanceof BtrfsTarget) || files.size > 0) return false;
  return (await target.listRecords()).every((name) => name === STORE_LOCK);
}

async function formatFor(run: SeriesRun, target: Target): Promise<StreamFormat> {
  const { job, series } = run;
  const sender = await series.sender.info();
  const format = await target.streamFormat(bestFormat(sender));
  if (!job.transfer.delta) return format;
  if (sender.compares) return { ...format, delta: true };
  warnOnce(
    run,
    `--delta has no effect for ${quote(series.label)}: it needs the snapshots on btrfs, on a machine with a snapferry that has --delta`,
  );
  return format;
}

/** Opens a target for all the series of a job. `run` is the first to need it, and answers for the disk. */
async function openStore(run: SeriesRun, config: TargetConfig, access: Access): Promise<OpenTarget> {
  const { job, series, context } = run;
  if (config.within)
    await inspect(
      run,
      await makeTarget({ ...config, location: config.within, within: undefined }, run.connections),
      access,
    );
  const home = { ...series.home, key: series.layout.key };
  const target = await makeTarget(config, run.connections, home, job.transfer.stallSeconds);
  run.cleanup.add(() => target.close());
  const site = await inspect(run, target, access);
  if (site.path === series.host.urlPrefix + series.folder || (series.store && target.label === series.label))
    throw usageError(`${quote(target.label)} is the ${series.store ? 'store' : 'snapshot folder'} itself`);

  const reading = {
    depth: series.layout.own && !series.store ? ('likely' as const) : (2 as const),
    naming: namingOf(run),
  };
  const read = (): Promise<Catalog> => Catalog.read(target, reading, context.log);
  let identity = site.identity ?? '';
  let catalog: Catalog | undefined;
  if (access !== 'look') {
    const known = readKnownTarget(target.label, context.log);
    // A client's first copy must not go under an empty mount point either.
    if (config.within) known.mountPoint ??= readKnownTarget(locationText(config.within), context.log).mountPoint;
    await requireMounted(run, config, site, known);
    // A disk that is new to us is read before the lock is taken, since that writes to it.
    if (!disksOf(run, target.label).includes(identity)) {
      catalog = await read();
      await requireOwnSeries(run, catalog, identity);
      requireEnrolled(run, site, known, catalog);
    }
  }
  if (access === 'write') {
    identity = await target.open(job.wait);
    // Another machine may have claimed the series before the lock was ours.
    if (catalog && !(await isStillUnused(catalog))) catalog = undefined;
    if (config.location.kind !== 'shell') await rememberDisk(run, target.label, identity, site);
    const mountPoint = site.mounting?.mountPoint;
    if (config.within) await updateKnownTarget(locationText(config.within), () => ({ mountPoint }), context.log);
  }
  await target.prepareToPlan?.();
  const format = await formatFor(run, target);
  const verify = await verificationFor(run, target);
  const server = target instanceof BtrfsTarget && target.host.urlPrefix ? await target.host.info() : undefined;
  catalog ??= await read();
  const open = {
    config,
    target,
    identity,
    format,
    verify,
    catalog,
    promised: new Map(),
    server,
    pruned: new Set<string>(),
  };
  if (access !== 'look') introduceServer(run, open);
  return open;
}

/** Says at the target whose series this is, unless it says so already. */
export async function claimSeries({ series, job }: SeriesRun, { target, catalog, config }: OpenTarget): Promise<void> {
  const { owner, nestedIn, layout, store } = series;
  if (config.location.kind === 'shell' || layout.key === UNNAMED_KEY) return;
  const existing = catalog.claims.sound.get(layout.key);
  // The source itself may have written there since, under a newer name.
  if (store && existing && !job.adopt && !isAheadOf({ series }, catalog)) return;
  const formats = { timestampFormat: layout.own?.format, earlierFormats: store?.claim?.earlierFormats };
  const wanted = { owner, prefix: layout.own?.prefix, ...formats, nestedIn };
  catalog.claims.sound.set(layout.key, await writeClaim(target, layout.key, wanted, existing));
}

async function openTarget(run: SeriesRun, config: TargetConfig, access: Access): Promise<OpenTarget> {
  const { location } = config;
  const begin = (): Promise<OpenTarget> => openStore(run, config, access);
  // A command has a ledger for each series.
  const open = await (location.kind === 'shell' ? begin() : cached(run.shared.stores, locationText(location), begin));
  if (access !== 'look') await requireOwnSeries(run, open.catalog, open.identity);
  if (access === 'write' && !run.series.isGone) {
    const failure = await failureOf(() => claimSeries(run, open));
    // A full disk must still be pruned. The claim is made again before anything is sent.
    if (failure && isInterruption(failure)) throw failure;
    noteDisk(run, open);
  }
  const pruned = await readPruned(open.catalog, run.series.layout.key, run.context.log);
  return {
    ...open,
    config: run.series.layout.key === UNNAMED_KEY ? { ...config, retention: KEEP_ALL } : config,
    pruned,
  };
}

/** Snapshots that were copied back have no records of their own, but the target that they came from has. */
function orderByTargets(run: SeriesRun): void {
  if (run.series.store || !run.snapshots.some(({ lineage, stamp }) => lineage.receivedUuid && !stamp?.sequence)) return;
  for (const { catalog } of run.targets)
    run.snapshots = reorderAmong(
      run.snapshots,
      ({ lineage }) => catalog.recordOf(identityOf(lineage))?.sequence || undefined,
    );
}

/** Opens each target that can be used, and reports the others. A nested series goes only where the outermost does. */
export async function openTargets(run: SeriesRun, access: Access): Promise<void> {
  const { outermost } = run;
  const opened = new Map<TargetConfig, OpenTarget>();
  const labelled = run.configs.map((config) => ({ config, label: locationText(config.location) }));
  // Two runs that wait for each other's targets would wait for ever, unless all lock in one order.
  for (const { config, label } of labelled.sort((one, other) => (one.label < other.label ? -1 : 1))) {
    if (outermost?.configs.includes(config) && !outermost.targets.some((open) => open.config === config)) {
      const failure = outermost.failures.get(label);
      if (failure) run.failures.set(label, failure);
      continue;
    }
    try {
      opened.set(config, await openTarget(run, config, access));
    } catch (thrown) {
      const error = asError(thrown);
      if (config.optional && isTargetAway(config, error))
        warn(run, `skipping the optional target ${quote(label)}: ${error.message}`);
      else fail(run, label, error.message.includes(label) ? error : error.within(`cannot use ${quote(label)}`));
    }
  }
  run.targets = run.configs.flatMap((config) => opened.get(config) ?? []);
  orderByTargets(run);
}

/** Whether every target refused this run, so that a new snapshot would only pile up. An absent one may come back. */
export function allTargetsRefused({ configs, failures }: SeriesRun): boolean {
  const refusals: SnapferryError['code'][] = ['LOCKED', 'WRONG_OWNER', 'USAGE', 'CONFIG', 'NOT_BTRFS', 'BAD_INPUT'];
  const refused = ({ location }: TargetConfig): boolean =>
    refusals.some((code) => failures.get(locationText(location))?.code === code);
  return configs.length > 0 && configs.every(refused);
}
