import { asError, type SnapferryError, usageError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { bestFormat } from '../../hosts/host.js';
import type { TargetConfig } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import { Holdings } from '../../plan/transfers.js';
import { claimSeries, isSameOwner, readSeriesRecords, type SeriesRecord, wrongOwner } from '../../series/ownership.js';
import { makeTarget } from '../../targets/make-target.js';
import { absent } from '../../targets/presence.js';
import type { Target, TargetSite } from '../../targets/target.js';
import { fail, type OpenTarget, type SeriesRun, warn } from '../series-run.js';
import { verificationFor } from './verify-limits.js';

/** Only `write` changes the target. `guarded` refuses the targets that `write` would; `look` takes any. */
export type Access = 'write' | 'guarded' | 'look';

async function inspect(run: SeriesRun, target: Target, access: Access): Promise<TargetSite> {
  try {
    return await target.inspect();
  } catch (thrown) {
    const wasUsed = Object.keys(run.state.data.targets[target.label]?.disks ?? {}).length > 0;
    if (wasUsed && asError(thrown).code === 'NOT_BTRFS')
      throw absent(`${quote(target.label)} is no longer on btrfs, so its disk is not mounted`);
    if (access !== 'look' || !run.job.skipFilesystemChecks || asError(thrown).code !== 'NOT_BTRFS') throw thrown;
    warn(run, `${asError(thrown).message}, so a run would refuse it`);
    return { exists: true, identity: undefined, path: undefined };
  }
}

/** A path can come to lie on another filesystem, most often because the backup disk is not mounted. */
async function requireEnrolled(
  run: SeriesRun,
  target: Target,
  site: TargetSite,
  record: SeriesRecord | undefined,
): Promise<void> {
  const enrolled = Object.keys(run.state.data.targets[target.label]?.disks ?? {});
  if (run.job.adopt || enrolled.length === 0 || enrolled.includes(site.identity ?? '')) return;
  if (record && isSameOwner(record.owner, run.series.owner)) return;
  // Our own snapshots match themselves, which must not enrol the source's disk.
  const backups = (await target.backups(run.series.layout.naming)).filter(({ lineage }) => lineage.receivedUuid);
  if (new Holdings(run.snapshots, backups).newest()) return;
  throw absent(
    `${quote(target.label)} is not on the filesystem that was used before (${enrolled.join(', ')})`,
    'Mount the backup disk, or enrol this one with --adopt. Nothing was written.',
  );
}

async function openTarget(run: SeriesRun, config: TargetConfig, access: Access): Promise<OpenTarget> {
  const { job, series, context } = run;
  const target = await makeTarget(config, run.connections, { ...series.home, key: series.layout.key });
  run.cleanup.add(() => target.close());
  const site = await inspect(run, target, access);
  if (site.path === series.host.urlPrefix + series.folder)
    throw usageError(`${quote(target.label)} is the snapshot folder itself`);

  const readRecord = async (): Promise<SeriesRecord | undefined> => {
    const [record] = await readSeriesRecords(target, [series.layout.key], context.log);
    if (record && !job.adopt && !isSameOwner(record.owner, series.owner))
      throw wrongOwner(series, record.owner, target.label);
    return record;
  };
  if (access !== 'look') await requireEnrolled(run, target, site, await readRecord());
  let identity = site.identity ?? '';
  if (access === 'write') {
    identity = await target.open(job.wait);
    // Another machine may have claimed the series before the lock was ours.
    await claimSeries(target, series, await readRecord());
    run.state.disk(target.label, identity);
  }
  const format = await target.streamFormat(bestFormat(await series.host.info()));
  const verify = await verificationFor(run, target);
  return { config, target, identity, format, verify, backups: await target.backups(series.layout.naming) };
}

function isAway(error: SnapferryError): boolean {
  return error.code === 'TARGET_ABSENT' || error.code === 'LINK_LOST' || error.code === 'NOT_BTRFS';
}

/** Opens each target that can be used, and reports the others. */
export async function openTargets(run: SeriesRun, access: Access): Promise<void> {
  const opened = new Map<TargetConfig, OpenTarget>();
  const labelled = run.configs.map((config) => ({ config, label: locationText(config.location) }));
  // Two runs that wait for each other's targets would wait for ever, unless all lock in one order.
  for (const { config, label } of labelled.sort((one, other) => (one.label < other.label ? -1 : 1))) {
    try {
      opened.set(config, await openTarget(run, config, access));
    } catch (thrown) {
      const error = asError(thrown);
      if (config.optional && isAway(error)) warn(run, `skipping the optional target ${quote(label)}: ${error.message}`);
      else fail(run, label, error.message.includes(label) ? error : error.within(`cannot use ${quote(label)}`));
    }
  }
  run.targets = run.configs.flatMap((config) => opened.get(config) ?? []);
}

/** Whether every target refused this run, so that a new snapshot would only pile up. An absent one may come back. */
export function allTargetsRefused({ configs, failures }: SeriesRun): boolean {
  const refusals: SnapferryError['code'][] = ['LOCKED', 'WRONG_OWNER', 'USAGE', 'CONFIG', 'NOT_BTRFS', 'BAD_INPUT'];
  const refused = ({ location }: TargetConfig): boolean =>
    refusals.some((code) => failures.get(locationText(location))?.code === code);
  return configs.length > 0 && configs.every(refused);
}
