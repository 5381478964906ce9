import { type Context, SILENT } from '../../base/context.js';
import { asError, failureOf, type SnapferryError, throwIfAborted } from '../../base/errors.js';
import { listSome, quote } from '../../base/text.js';
import { type Connections, withConnections } from '../../hosts/connections.js';
import type { Finding } from '../../native/recovery.js';
import type { TargetConfig } from '../../plan/job.js';
import { locationText } from '../../plan/location.js';
import type { Backup, Entry } from '../../plan/transfers.js';
import type { Catalog } from '../../series/catalog.js';
import { chooseNested } from '../../series/nested/members.js';
import { type Origins, readOrigins } from '../../series/origins.js';
import { findStores } from '../../series/store/find-stores.js';
import { type Round, type Rounds, readRounds, writeRounds } from '../../series/store/rounds.js';
import { ArchiveTarget } from '../../targets/archive/archive-target.js';
import { isTargetAway } from '../../targets/presence.js';
import { chainTo, NO_LOCAL_COPY } from '../route.js';
import type { Check, VerifyRequest } from './check.js';
import { type Healing, SeriesCheck } from './series-check.js';
import { pendingIn, takeTurn, wholeRound } from './turns.js';

type Stated = Pick<Finding, 'path' | 'problem'>;

export interface BackupVerdict extends Healing {
  /** The store that it is in. */
  location: string;
  name: string;
  /** Whether it was compared with its snapshot. */
  compared: boolean;
  /** `path` is a file in the backup, or of the archive; `.` is the whole. */
  problems: Stated[];
  /** What is wrong with its snapshot, and so could not be compared. */
  source_problems: Stated[];
}

export interface VerifyReport {
  /** The first that was named. */
  location: string;
  level: VerifyRequest['level'];
  /** Each store that was found, or was looked for in vain. */
  stores: { location: string; error?: SnapferryError | undefined }[];
  backups: BackupVerdict[];
  /** Problems of a location as a whole. */
  problems: string[];
  /** With a time limit: how many backups are left for later turns. */
  unchecked: number;
  warnings: string[];
}

/** One series to check. */
interface Task {
  check: Check;
  origins: Origins;
  asked: Entry[];
  rounds: Rounds;
  store: VerifyReport['stores'][number];
}

const stated = (findings: readonly Finding[]): Stated[] => [
  ...new Map(findings.map(({ path, problem }) => [`${path}\0${problem}`, { path, problem }])).values(),
];

class Verifier {
  private readonly tasks: Task[] = [];
  private readonly startedAt = Date.now();
  private readonly deadline: number;
  /** The level whose rounds this verify counts towards, if any. */
  private readonly level: keyof Rounds | undefined;

  constructor(
    private readonly request: VerifyRequest,
    private readonly connections: Connections,
    private readonly report: VerifyReport,
  ) {
    const { level, snapshot, maxTime = Infinity } = request;
    this.deadline = performance.now() + maxTime * 1000;
    this.level = level === 'metadata' || snapshot !== undefined ? undefined : level;
  }

  private get isInTurns(): boolean {
    return this.level !== undefined && this.request.maxTime !== undefined;
  }

  warn = (message: string): void => {
    if (this.report.warnings.includes(message)) return;
    this.connections.context.log.warning(message);
    this.report.warnings.push(message);
  };

  /** Finds what there is to check at a location. `isOnlyOne` says that nothing else is verified. */
  async add(named: TargetConfig, isOnlyOne: boolean): Promise<void> {
    const { request, connections, report } = this;
    const { prefix, snapshot } = request;
    const before = this.tasks.length;
    const found = await findStores(named, connections, this.warn);
    for (const { config, catalog, error } of found) {
      const store = { location: catalog?.target.label ?? locationText(config.location), error };
      if (report.stores.some(({ location }) => location === store.location)) continue;
      report.stores.push(store);
      if (!catalog) continue;
      const origins = await readOrigins(catalog);
      for (const series of catalog.series) {
        const origin = origins(series);
        const asked = series.entries.filter(({ name }) => (snapshot ?? name) === name);
        if (asked.length === 0 || (prefix !== undefined && ![series.prefix, origin.nestedIn?.prefix].includes(prefix)))
          continue;
        const check = {
          catalog,
          config,
          series,
          origin,
          request,
          connections,
          context: connections.context,
          warn: this.warn,
        };
        this.tasks.push({
          check,
          origins,
          asked,
          store,
          rounds: this.level ? await readRounds(catalog, series.key) : {},
        });
      }
      if (catalog.target instanceof ArchiveTarget)
        catalog.target.warnOfPlain(this.archivesIn(store, catalog), this.warn);
      const where = isOnlyOne && found.length === 1 ? '' : ` in ${quote(store.location)}`;
      for (const { name } of prefix === undefined && snapshot === undefined ? catalog.others : [])
        report.problems.push(`${quote(name)}${where} has a name that fits no series, so it was not verified`);
    }
    const isKnown = ({ catalog }: (typeof found)[number]): boolean =>
      !catalog || this.tasks.some(({ store }) => store.location === catalog.target.label);
    if (this.tasks.length === before && !found.some(isKnown))
      report.problems.push(`no backup was found${isOnlyOne ? '' : ` in ${quote(locationText(named.location))}`}`);
  }

  /** Those that were asked about, and those that they build on. */
  private archivesIn(store: Task['store'], catalog: Catalog): Backup[] {
    const asked = this.tasks.flatMap((task) => (task.store === store ? task.asked : []));
    return this.request.snapshot ? asked.flatMap((entry) => chainTo(catalog, entry, NO_LOCAL_COPY).links) : asked;
  }

  private roundOf({ rounds }: Task): Round {
    return (this.level && rounds[this.level]) || { checked: {} };
  }

  private async check(task: Task, series: SeriesCheck): Promise<void> {
    const { level, startedAt, deadline, request, report } = this;
    const { catalog, context } = task.check;
    const save = async (round: Round): Promise<void> => {
      if (level && !request.dryRun)
        await writeRounds(catalog, task.check.series.key, { ...task.rounds, [level]: round }, context.log);
    };
    if (this.isInTurns) {
      const round = this.roundOf(task);
      report.unchecked += await takeTurn(series, round, { startedAt, deadline }, () => save(round));
    } else {
      await series.run(task.asked);
      await save(wholeRound(task.asked, startedAt));
    }
    // An archive's record may need the key, which the lower levels do without.
    const mayRead = !task.check.origin.nestedIn && (request.level === 'full' || !catalog.target.isChained);
    const entry = task.asked.at(-1) as Entry;
    const { lacking = [] } = mayRead
      ? await chooseNested(catalog, task.origins, { series: task.check.series, entry }, SILENT)
      : {};
    if (lacking.length > 0)
      this.warn(`${entry.name} lacks the backups of its nested subvolumes ${listSome(lacking.map(quote))}`);
  }

  /** Thawing takes hours, so all that is wanted from a store is named at once. */
  private async explain({ store, check: { catalog } }: Task, error: SnapferryError): Promise<SnapferryError> {
    const { target } = catalog;
    if (error.code !== 'COLD_STORAGE' || !(target instanceof ArchiveTarget)) return error;
    const whole = (await failureOf(() => target.requireThawed(this.archivesIn(store, catalog)))) ?? error;
    return whole.withHint(`${whole.hint}\n  --level metadata needs nothing thawed.`);
  }

  async run(): Promise<void> {
    const { tasks, report, isInTurns } = this;
    const waitingSince = (task: Task): number => {
      const { begun, completed } = this.roundOf(task);
      const time = Date.parse(completed ?? '');
      return begun ? -1 : time <= this.startedAt ? time : 0;
    };
    if (isInTurns) tasks.sort((one, other) => waitingSince(one) - waitingSince(other));
    let hasBegun = false;
    for (const task of tasks) {
      if (task.store.error) continue;
      if (isInTurns && hasBegun && performance.now() >= this.deadline) {
        report.unchecked += pendingIn(this.roundOf(task), task.asked).length;
        continue;
      }
      const series = new SeriesCheck(task.check);
      try {
        await this.check(task, series);
        hasBegun = true;
      } catch (thrown) {
        throwIfAborted(this.connections.context.signal);
        task.store.error = await this.explain(task, asError(thrown));
      }
      for (const [name, { problems, ofSource, ...rest }] of series.verdicts)
        report.backups.push({
          location: task.store.location,
          name,
          ...rest,
          problems: stated(problems),
          source_problems: stated(ofSource),
        });
    }
  }
}

/** Each location is a store or a folder of stores. One that cannot be checked has an `error`, and stops no other. */
export function verifyLocations(
  configs: readonly TargetConfig[],
  request: VerifyRequest,
  context: Context,
): Promise<VerifyReport> {
  return withConnections(context, async (connections) => {
    const lists = { stores: [], backups: [], problems: [], warnings: [] };
    const report: VerifyReport = { location: '', level: request.level, unchecked: 0, ...lists };
    const verifier = new Verifier(request, connections, report);
    for (const config of configs) {
      const location = locationText(config.location);
      try {
        if (config.location.kind === 'shell' && configs.length > 1)
          verifier.warn(`${quote(location)} cannot be read back, so it is not verified`);
        else await verifier.add(config, configs.length === 1);
      } catch (thrown) {
        throwIfAborted(context.signal);
        const error = asError(thrown);
        if (config.optional && (isTargetAway(config, error) || error.code === 'NOT_FOUND'))
          verifier.warn(`skipping the optional target ${quote(location)}: ${error.message}`);
        else report.stores.push({ location, error });
      }
    }
    const [first] = configs;
    report.location =
      (configs.length === 1 && report.stores.length === 1 && report.stores[0]?.location) ||
      (first ? locationText(first.location) : '');
    await verifier.run();
    return report;
  });
}
