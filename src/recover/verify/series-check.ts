import { withCleanup } from '../../base/async.js';
import { asError, describeError, isInterruption } from '../../base/errors.js';
import type { Entry } from '../../plan/transfers.js';
import { openCatalog } from '../../series/open-catalog.js';
import { Donors } from '../mend/donors.js';
import type { Check, ReadBefore, Verdict } from './check.js';
import { examine } from './examine.js';
import { Healer } from './repair.js';

export interface Healing {
  /** With a repair, for one that was damaged: whether it is whole now, or in a dry run could be made so. */
  repaired?: boolean | undefined;
  not_repaired_because?: string | undefined;
}

/** One series on its way through a verify. Its backups go by name, since the store is read again after each change. */
export class SeriesCheck {
  readonly verdicts = new Map<string, Verdict & Healing>();

  constructor(public check: Check) {}

  private get damaged(): Entry[] {
    return this.check.series.entries.filter(({ name }) => this.verdicts.get(name)?.problems.length);
  }

  private async readAgain(): Promise<void> {
    const { config, connections, series } = this.check;
    const catalog = await openCatalog(config, connections);
    const again = catalog.series.find(({ key }) => key === series.key) ?? { ...series, entries: [] };
    this.check = { ...this.check, catalog, series: again };
    // A prune may have deleted some, which then only seemed to be damaged.
    for (const name of this.verdicts.keys()) if (!catalog.named(name)) this.verdicts.delete(name);
  }

  /** A backup that nobody asked about is reported only if it is damaged. */
  private async examine(entries: readonly Entry[], areAskedAbout = true, read?: ReadBefore): Promise<void> {
    const names = new Set(entries.map(({ name }) => name));
    const verdicts = await examine(
      this.check,
      this.check.series.entries.filter(({ name }) => names.has(name)),
      read,
    ).catch(async (thrown) => {
      if (!isInterruption(asError(thrown))) await this.readAgain().catch(() => {});
      const left = entries.filter(({ name }) => this.check.catalog.named(name));
      if (left.length === entries.length) throw thrown;
      await this.examine(left, areAskedAbout, read);
      return [];
    });
    for (const [entry, verdict] of verdicts) {
      if ((areAskedAbout && names.has(entry.name)) || verdict.problems.length > 0)
        this.verdicts.set(entry.name, { ...this.verdicts.get(entry.name), ...verdict });
    }
  }

  /** A turn gives `read`. Its round comes to the later backups by itself. */
  async run(asked: readonly Entry[], read?: ReadBefore): Promise<void> {
    await this.examine(asked, true, read);
    if (!asked.some(({ name }) => this.verdicts.get(name)?.problems.length) && (read || this.damaged.length === 0))
      return;
    const { catalog, request } = this.check;
    if (read && !request.repair) return this.readAgain();
    await withCleanup(async (cleanup) => {
      if (request.repair && !request.dryRun && (await catalog.target.mayDelete())) {
        await catalog.target.open(true);
        cleanup.add(() => catalog.target.close());
      }
      // Later backups may share the damage, also those that have arrived meanwhile.
      await this.readAgain();
      const { entries } = this.check.series;
      const later = this.damaged[0] ? entries.slice(entries.indexOf(this.damaged[0])) : [];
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
    const donors = await Donors.find({ ...this.check, places: [], named: request.sources ?? [] });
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
