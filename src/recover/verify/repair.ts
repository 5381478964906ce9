import { basename } from 'node:path';
import { withCleanup } from '../../base/async.js';
import { failureOf, isInterruption, SnapferryError } from '../../base/errors.js';
import { shortHash } from '../../base/paths.js';
import { quote } from '../../base/text.js';
import { formatBytes } from '../../base/units.js';
import { carry, type SourceLeg } from '../../hosts/carry.js';
import { bestFormat, type Origin, tooOld } from '../../hosts/host.js';
import { DAMAGED_METADATA } from '../../native/recovery.js';
import { type Gap, splitTime } from '../../native/salvage.js';
import type { StreamFormat } from '../../native/transfer.js';
import { identityOf, isIntact, type Lineage, lineageOfStream } from '../../plan/identity.js';
import type { Backup, Entry } from '../../plan/transfers.js';
import { gapsIfAll, type Problem } from '../../series/damage.js';
import { readSkippedXattrNames } from '../../series/side-records.js';
import { keepArrival } from '../../series/store/arrivals.js';
import { ArchiveTarget } from '../../targets/archive/archive-target.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { type Donor, type Donors, donorIn } from '../mend/donors.js';
import { preparePatch } from '../mend/patch.js';
import { PieceFinder } from '../mend/pieces.js';
import { linkFor, nearestTo } from '../route.js';
import { isRecordedSnapshot } from '../tampering.js';
import type { Check } from './check.js';

interface Replacement {
  open(): Promise<SourceLeg>;
  lineage: Lineage;
  format: StreamFormat;
  /** What the stream builds on, and then what it clones from. */
  parents: Backup[];
  origin: Origin;
}

const cannot = (reason: string, hint?: string): SnapferryError => new SnapferryError('DAMAGED', reason, { hint });

/** Replaces the damaged backups of one series. The caller holds the store's lock. */
export class Healer {
  constructor(
    private readonly check: Check,
    private readonly donors: Donors,
    /** What is known to be wrong, by name. A backup that is made whole leaves it. */
    private readonly damaged: Map<string, Problem[]>,
  ) {}

  private get sourceHint(): string {
    return this.check.request.sources?.length
      ? 'What --source names gave no copy either.'
      : 'If there is another backup on btrfs, name it with --source.';
  }

  /** Returns whether all its known problems are gone. Throws if nothing could be done. */
  async heal(entry: Entry, hasFaultySnapshot: boolean): Promise<boolean> {
    const { target } = this.check.catalog;
    const problems = this.damaged.get(entry.name) ?? [];
    if (!(await target.mayDelete()))
      throw cannot('the server does not let this client replace backups', 'Run the repair on the server.');
    if (target instanceof BtrfsTarget) {
      if (!(await target.host.info()).mends) throw tooOld(target.host, 'repair a backup');
      // btrfs would fail while it freed the old one, and turn the whole disk read-only.
      if (problems.some(({ problem }) => problem.startsWith(DAMAGED_METADATA)))
        throw cannot("the filesystem's own trees are damaged", 'Back up to another disk, and stop using this one.');
      if (!entry.lineage.readOnly)
        throw cannot(
          'it is writable, and may hold new work',
          'Save what you need, make it read-only, and repair again.',
        );
      if (isRecordedSnapshot(entry) || (!entry.lineage.receivedUuid && !this.check.series.claim))
        throw cannot('it is a snapshot, and no backup', 'Restore its damaged files from a backup.');
      const gaps =
        isIntact(entry.lineage) && entry.lineage.receivedUuid ? problems.flatMap(({ lost }) => lost ?? []) : [];
      const isWhole = gaps.length > 0 ? await this.patch(target, entry, gaps) : undefined;
      if (isWhole !== undefined) return this.conclude(entry, isWhole && gapsIfAll(problems) !== undefined);
      if (gaps.length > 0 && problems.every(({ lost }) => lost))
        throw cannot('no sound copy of the damaged data was found', this.sourceHint);
    }
    if (target instanceof ArchiveTarget && target.archiveOf(entry).loss) {
      const failure = await failureOf(() => target.rebuildManifest(entry, this.check.request.dryRun === true));
      if (!failure) return this.conclude(entry, true);
      if (isInterruption(failure) || this.originalsOf(entry).length === 0)
        throw failure.within('cannot rebuild its manifest');
    }
    if (hasFaultySnapshot)
      throw cannot('its snapshot has faults too, and the backup may have the better copy of those files');
    await this.remake(entry);
    return this.conclude(entry, true);
  }

  private conclude({ name }: Entry, isWhole: boolean): boolean {
    if (isWhole) this.damaged.delete(name);
    return isWhole;
  }

  /** Returns whether every gap was filled, or nothing if none was. */
  private async patch(target: BtrfsTarget, entry: Entry, gaps: Gap[]): Promise<boolean | undefined> {
    const { series, context, request } = this.check;
    const siblings = nearestTo(entry, series).filter(
      (each) => each !== entry && isIntact(each.lineage) && each.lineage.receivedUuid,
    );
    const asDonor = (each: Entry): Donor => donorIn(target, each);
    const inStore = siblings.map(asDonor);
    const twins = this.donors.twinsOf(entry.lineage);
    const lostIn = (donor: Donor): Gap[] =>
      (inStore.includes(donor) && this.damaged.get(donor.name)?.flatMap(({ lost = [] }) => lost)) || [];
    const others = [...this.donors.othersThan(twins), ...inStore];
    const hunt = { gaps, patient: asDonor(entry), hasChecksums: true, twins, others, neighbours: inStore.slice(0, 2) };
    const finder = new PieceFinder({ ...hunt, lostIn }, context);
    const format = { version: (await target.host.info()).receiveVersion, compressed: false };

    if (request.dryRun) {
      for await (const _batch of finder.batches());
      return finder.foundBytes > 0 ? finder.unfound.length === 0 : undefined;
    }
    const open = await preparePatch(finder, entry.lineage, format.version, context.signal);
    if (!open) return undefined;
    const repairs: Origin['repairs'] = async () => {
      const [root] = await target.statInBackups([entry.name], '.');
      if (!root) throw cannot('it is gone');
      const { seconds, nanoseconds } = splitTime(root.modified);
      return { rootSeconds: Number(seconds), rootNanoseconds: nanoseconds, rootXattrs: [], setIdFiles: [] };
    };
    const parents = [entry, ...siblings.slice(0, 2)];
    await this.replace(entry, { open, lineage: entry.lineage, format, parents, origin: { local: undefined, repairs } });
    context.log.info(`Repaired ${formatBytes(finder.foundBytes)} of ${entry.name}`);
    return finder.unfound.length === 0;
  }

  /** A backup that was changed may have lost its identity, which its record or its name then gives. */
  private originalsOf({ name, lineage, formerIdentity }: Entry): Donor[] {
    const identity = lineage.receivedUuid ?? formerIdentity;
    if (identity) return this.donors.twinsOf(lineageOfStream(identity, lineage.stransid));
    // A snapshot without a record looks the same, but was made from a live subvolume.
    const { entries } = this.check.series;
    const wasReceived = !lineage.parentUuid || entries.some((each) => each.lineage.uuid === lineage.parentUuid);
    return wasReceived ? this.donors.snapshotsNamed(basename(name)) : [];
  }

  private canBuildOn(backup: Backup | undefined, seen = new Set<Backup>()): boolean {
    if (!backup || seen.has(backup) || this.damaged.has(backup.name) || !isIntact(backup.lineage)) return false;
    const { catalog } = this.check;
    return backup.needs === undefined || this.canBuildOn(catalog.named(backup.needs), seen.add(backup));
  }

  /** An archive keeps its place in the chain, and a subvolume builds on the nearest that can serve. */
  private parentFor(entry: Entry, original: Donor): [Entry, Donor] | undefined {
    const { catalog, series } = this.check;
    const candidates = nearestTo(entry, series).filter(({ name }) => !catalog.target.isChained || name === entry.needs);
    for (const parent of candidates.filter((each) => this.canBuildOn(each))) {
      const isBeside = ({ host, near }: Donor): boolean => host === original.host && near === original.near;
      const snapshot = this.donors.twinsOf(parent.lineage).find(isBeside);
      if (snapshot) return [parent, snapshot];
    }
    return undefined;
  }

  private async remake(entry: Entry): Promise<void> {
    const { context, request } = this.check;
    let failure = cannot('its snapshot is gone', this.sourceHint);
    for (const original of this.originalsOf(entry)) {
      if (request.dryRun) return;
      const nearest = this.parentFor(entry, original);
      for (const parent of nearest ? [nearest, undefined] : [undefined]) {
        const failed = await failureOf(() => this.send(entry, original, parent));
        if (!failed) return context.log.info(`Made ${entry.name} anew`);
        if (isInterruption(failed) || failed.code === 'USAGE') throw failed;
        failure = failed;
      }
    }
    throw failure;
  }

  private send(entry: Entry, original: Donor, parent: [Entry, Donor] | undefined): Promise<void> {
    const { catalog, config, context } = this.check;
    const { host } = original;
    return withCleanup(async (cleanup) => {
      const info = await host.info();
      const format = await catalog.target.streamFormat(bestFormat(info));
      const stream = { snapshot: original.reach(cleanup), parent: parent?.[1].reach(cleanup), format };
      const request = { ...stream, healParent: info.corrects, resume: undefined, link: linkFor(config) };
      await this.replace(entry, {
        open: () => host.send(request, context.signal),
        lineage: original.lineage,
        format,
        parents: parent ? [parent[0]] : [],
        origin: { local: host.urlPrefix ? undefined : stream, repairs: () => host.repairs(stream) },
      });
    });
  }

  private async replace(entry: Entry, { open, lineage, format, parents, origin }: Replacement): Promise<void> {
    const { catalog, config, series, context } = this.check;
    const { target } = catalog;
    const sideText = target instanceof ArchiveTarget ? target.archiveOf(entry).manifest?.side_text : undefined;
    const [parent] = parents;
    await keepArrival(catalog, entry, identityOf(lineage));
    const delivery = {
      snapshot: { name: entry.name, path: '', time: entry.time, lineage },
      sideFile: sideText === undefined ? undefined : { name: '', text: sideText },
      parent: parent && { snapshot: { ...parent, path: '', time: 0 }, copies: parents },
      format,
      checkpoints: { series: shortHash(series.key), bytes: 0, seconds: 0 },
      resumeFrom: undefined,
      verify: target.isChained ? ('stored-bytes' as const) : undefined,
      link: linkFor(config),
      origin,
      replace: true,
      skipXattrs: target.isChained ? [] : await readSkippedXattrNames(target, context.log),
    };
    const { arrivals } = await carry(open, [() => target.receive(delivery, context.signal)], {
      signal: context.signal,
    });
    if (arrivals[0]?.failure) throw arrivals[0].failure.within(`cannot replace ${quote(entry.name)}`);
  }
}
