import { withCleanup } from '../../base/async.js';
import { type Context, SILENT } from '../../base/context.js';
import { asError, describeError, isInterruption } from '../../base/errors.js';
import { listSome, quote } from '../../base/text.js';
import { withConnections } from '../../hosts/connections.js';
import type { Finding } from '../../native/recovery.js';
import type { TargetConfig } from '../../plan/job.js';
import type { Entry } from '../../plan/transfers.js';
import { openCatalog } from '../../series/open-catalog.js';
import { Donors } from '../mend/donors.js';
import { readOrigins } from '../origin.js';
import { chooseNested } from '../restore/choose.js';
import type { Check, Verdict, VerifyRequest } from './check.js';
import { examine } from './examine.js';
import { Healer } from './repair.js';

type Stated = Pick<Finding, 'path' | 'problem'>;

export interface BackupVerdict {
  name: string;
  /** Whether it was compared with its snapshot. */
  compared: boolean;
  /** `path` is a file in the backup, or of the archive; `.` is the whole. */
  problems: Stated[];
  /** What is wrong with its snapshot, and so could not be compared. */
  source_problems: Stated[];
  /** With a repair, for one that was damaged: whether it is whole now, or in a dry run could be made so. */
  repaired?: boolean | undefined;
  not_repaired_because?: string | undefined;
}

export interface VerifyReport {
  location: string;
  level: VerifyRequest['level'];
  backups: BackupVerdict[];
  /** Problems of the location as a whole. */
  problems: string[];
}

const stated = (findings: readonly Finding[]): Stated[] => [
  ...new Map(findings.map(({ path, problem }) => [`${path}\0${problem}`, { path, problem }])).values(),
];

/** One series on its way through a verify. Its backups go by name, since the store is read again after each change. */
class SeriesCheck {
  readonly verdicts = new Map<string, Verdict & Pick<BackupVerdict, 'repaired' | 'not_repaired_because'>>();

  constructor(private check: Check) {}

  private get damaged(): Entry[] {
    return this.check.series.entries.filter(({ name }) => this.verdicts.get(name)?.problems.length);
  }

  private async readAgain(): Promise<void> {
    const { config, connections, series } = this.check;
    const catalog = await openCatalog(config, connections);
    const again = catalog.series.find(({ key }) => key === series.key) ?? { ...series, entries: [] };
    this.check = { ...this.check, catalog, series: again };
  }

  /** A backup that nobody asked about is reported only if it is damaged. */
  private async examine(entries: readonly Entry[], areAskedAbout = true): Promise<void> {
    const asked = new Set(areAskedAbout ? entries : []);
    for (const [entry, verdict] of await examine(this.check, entries)) {
      if (asked.has(entry) || verdict.problems.length > 0)
        this.verdicts.set(entry.name, { ...this.verdicts.get(entry.name), ...verdict });
    }
  }

  async run(asked: readonly Entry[]): Promise<void> {
    await this.examine(asked);
    if (this.damaged.length === 0) return;
    const { catalog, request } = this.check;
    await withCleanup(async (cleanup) => {
      if (request.repair && !request.dryRun && (await catalog.target.mayDelete())) {
        await catalog.target.open(true);
        cleanup.add(() => catalog.target.close());
      }
      // Later backups may share the damage, also those that have arrived meanwhile.
      await this.readAgain();
      const { entries } = this.check.series;
      const later = entries.slice(Math.max(entries.indexOf(this.damaged[0] as Entry), 0));
      await this.examine(
        later.filter(({ name }) => !this.verdicts.has(name)),
        false,
      );
      if (request.repair) await this.repair();
    });
  }

  /** A check names only so much at once, and a healed archive heals its chain, so this goes on while it gets further. */
  private async repair(): Promise<void> {
    const { request } = this.check;
    const donors = await Donors.find({ ...this.check, places: request.sources ?? [] });
    const tried = new Set<string>();
    const damageOf = ({ name }: Entry): string => JSON.stringify([name, this.verdicts.get(name)?.problems]);
    for (;;) {
      const due = this.damaged.filter((entry) => !tried.has(damageOf(entry)));
      const known = new Map(this.damaged.map(({ name }) => [name, this.verdicts.get(name)?.problems ?? []]));
      const healer = new Healer(this.check, donors, known);
      let hasChanged = false;
      for (const entry of due) {
        if (hasChanged && this.check.catalog.target.isChained) break;
        tried.add(damageOf(entry));
        hasChanged = ((await this.heal(healer, entry)) && !request.dryRun) || hasChanged;
      }
      if (!hasChanged) return;
      const names = this.damaged.map(({ name }) => name);
      await this.readAgain();
      await this.examine(this.damaged);
      for (const verdict of names.flatMap((name) => this.verdicts.get(name) ?? [])) {
        verdict.repaired = verdict.problems.length === 0;
        verdict.not_repaired_because = verdict.repaired
          ? undefined
          : (verdict.not_repaired_because ?? 'it is damaged again');
      }
    }
  }

  /** Returns whether it was replaced. */
  private async heal(healer: Healer, entry: Entry): Promise<boolean> {
    const { catalog, context, request } = this.check;
    const note = (repaired: boolean, reason?: string): unknown =>
      Object.assign(this.verdicts.get(entry.name) ?? {}, { repaired, not_repaired_because: reason });
    try {
      const isWhole = await healer.heal(entry, Boolean(this.verdicts.get(entry.name)?.ofSource.length));
      note(isWhole, isWhole ? undefined : 'no sound copy of some of the damaged data was found');
      if (isWhole && !request.dryRun) await catalog.damage.forget([entry], context.log);
      return true;
    } catch (thrown) {
      if (isInterruption(asError(thrown))) throw thrown;
      note(false, describeError(asError(thrown)).replace('\n  ', '. '));
      return false;
    }
  }
}

export function verifyLocation(config: TargetConfig, request: VerifyRequest, context: Context): Promise<VerifyReport> {
  return withConnections(context, async (connections) => {
    const { level, prefix, snapshot } = request;
    const catalog = await openCatalog(config, connections);
    const origins = await readOrigins(catalog);
    const backups: BackupVerdict[] = [];
    for (const series of catalog.series) {
      const origin = origins(series);
      const asked = series.entries.filter(({ name }) => (snapshot ?? name) === name);
      const entry = asked.at(-1);
      if (!entry || (prefix !== undefined && ![series.prefix, origin.nestedIn?.prefix].includes(prefix))) continue;
      const check = new SeriesCheck({ catalog, config, series, origin, request, connections, context });
      await check.run(asked);
      for (const [name, { problems, ofSource, ...rest }] of check.verdicts)
        backups.push({ name, ...rest, problems: stated(problems), source_problems: stated(ofSource) });
      // An archive's record may need the key, which the lower levels do without.
      const mayRead = !origin.nestedIn && (level === 'full' || !catalog.target.isChained);
      const lacking = mayRead ? (await chooseNested(catalog, origins, { series, entry }, SILENT)).lacking : [];
      if (lacking.length > 0)
        context.log.warning(`${entry.name} lacks the backups of its nested subvolumes ${listSome(lacking.map(quote))}`);
    }
    const strangers = prefix === undefined && snapshot === undefined ? catalog.others : [];
    const problems = strangers.map(
      ({ name }) => `${quote(name)} has a name that fits no series, so it was not verified`,
    );
    if (backups.length === 0) problems.push('no backup was found');
    return { location: catalog.target.label, level, backups, problems };
  });
}
