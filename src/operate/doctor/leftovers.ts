import { join } from 'node:path';
import type { SurveyedSeries, SurveyedTarget } from '../../backup/survey.js';
import { isAbandonedFile } from '../../base/files.js';
import { listSome, plural, quote, shellQuote } from '../../base/text.js';
import { parseCheckpoint } from '../../hosts/checkpoint.js';
import { PRIVATE_FOLDER } from '../../hosts/host.js';
import { withDirectory } from '../../hosts/local/descriptors.js';
import { LocalHost } from '../../hosts/local/local-host.js';
import { UNFINISHED_PREFIX } from '../../native/subvolumes.js';
import { tryLock } from '../../native/system.js';
import { isIntact } from '../../plan/identity.js';
import type { Job } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import { findOrphanedBases, foldersWithRestores, locateRestoreBases } from '../../series/restore-base.js';
import { type Finding, finding } from './finding.js';

const isUnlocked = (path: string): Promise<boolean> =>
  withDirectory(path, (fd) => tryLock(fd, true)).catch(() => false);

/** `OTHER+…` is covered by the lock of OTHER. */
const isLedByLiveRun = (path: string): Promise<boolean> =>
  withDirectory(path.replace(/\+[^/]*$/, ''), (fd) => !tryLock(fd, true)).catch(() => false);

/** What a run that died left in a local folder. A live run holds a lock on what it is building. */
export async function checkAbandoned(directory: string): Promise<Finding[]> {
  const paths: string[] = [];
  for (const folder of [directory, join(directory, PRIVATE_FOLDER)]) {
    for (const name of await new LocalHost().listFiles(folder).catch(() => [])) {
      const path = join(folder, name);
      const isUnfinished =
        name.startsWith(UNFINISHED_PREFIX) && (await isUnlocked(path)) && !(await isLedByLiveRun(path));
      if (isUnfinished || isAbandonedFile(name)) paths.push(quote(path));
    }
  }
  return paths.length > 0
    ? [
        finding(
          'leftovers',
          'warning',
          `a run that was killed left ${listSome(paths)}`,
          'The next run removes what it left.',
        ),
      ]
    : [];
}

export function checkBackups({ target, catalog }: SurveyedTarget, key: string): Finding[] {
  const broken = catalog.entriesOf(key).flatMap(({ name, lineage }) => (isIntact(lineage) ? [] : quote(name)));
  if (broken.length === 0) return [];
  return [
    finding(
      'leftovers',
      'warning',
      `${quote(target.label)} holds backups that are half received, or were changed afterwards: ${listSome(broken)}`,
      'They are never pruned. Save what you need from them, then remove them with `btrfs subvolume delete`.',
    ),
  ];
}

export function checkDamage({ target, damaged }: SurveyedTarget): Finding[] {
  const message = `a verify has found damaged backups in ${quote(target.label)}: ${listSome(damaged.map(quote))}`;
  return damaged.length > 0
    ? [finding('target', 'error', message, `snapferry verify --repair ${shellQuote(target.label)}`)]
    : [];
}

/** A restore keeps the copy that it received. Once the restored subvolume is deleted, that copy alone holds its space. */
export async function checkRestoreBases(jobs: readonly Job[]): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const folder of foldersWithRestores(jobs)) {
    for (const { path } of await findOrphanedBases(folder).catch(() => [])) {
      const message = `${quote(path)} is the hidden copy of a restored subvolume that is gone, and still takes its space`;
      findings.push(
        finding(
          'leftovers',
          'warning',
          message,
          `The next run deletes it, or: btrfs subvolume delete ${shellQuote(path)}`,
        ),
      );
    }
  }
  return findings;
}

/** The copies that a job's subvolumes were restored from, where no run can delete them. */
export async function checkUnreachableBases(runs: readonly SurveyedSeries[]): Promise<Finding[]> {
  const restored = runs.flatMap(({ series: { host, live } }) => (live?.subvolume?.parentUuid ? { host, live } : []));
  const [first] = restored;
  if (!first) return [];
  const findings: Finding[] = [];
  for (const { path, lineage } of await locateRestoreBases(first.host, first.live.path)) {
    const { host, live } = restored.find((each) => each.live.subvolume?.parentUuid === lineage.uuid) ?? {};
    if (!host || !live || (path && !(await host.probe(path)).isReadOnly)) continue;
    findings.push(
      finding(
        'leftovers',
        'warning',
        `${quote(lineage.name ?? path ?? '')}, the hidden copy from the restore of ${quote(host.urlPrefix + live.path)}, holds on to deleted files, and no writable mount shows it`,
        `Mount the top level of that filesystem for a run. Or, once every backup disk has a newer backup: btrfs subvolume delete --subvolid ${lineage.id} ${shellQuote(live.path)}`,
      ),
    );
  }
  return findings;
}

export function checkCheckpoints({ target, catalog }: SurveyedTarget): Finding[] {
  const { length } = [...catalog.files].filter((name) => parseCheckpoint(name));
  const message = `${quote(target.label)} holds ${plural(length, 'checkpoint')} of an unfinished transfer`;
  return length > 0 ? [finding('leftovers', 'note', message, 'The next run goes on from there.')] : [];
}

/** A target that was taken out of the job still pins a snapshot, and with it all that has been deleted since. */
export function checkForgottenPins({ state, configs, series, job }: SurveyedSeries): Finding[] {
  const current = [...configs, ...job.passedOver.targets].map(({ location }) => locationText(location));
  return Object.entries(state.data.targets).flatMap(([label, { disks }]) => {
    const isFollowed = (disk: string): boolean => state.aliasesOf(label, disk).some((alias) => current.includes(alias));
    const pinned = Object.entries(disks).flatMap(([disk, { pin }]) =>
      pin && !isFollowed(disk) ? quote(pin.name) : [],
    );
    if (pinned.length === 0 || current.includes(label)) return [];
    return finding(
      'leftovers',
      'note',
      `${quote(series.label)} keeps ${listSome(pinned)} for ${quote(label)}, which is not among its targets here`,
      `If that target is gone for good: snapferry unpin ${shellQuote(series.label)} ${shellQuote(label)}`,
    );
  });
}
