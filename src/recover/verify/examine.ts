import type { Entry } from '../../plan/transfers.js';
import { type Problem, VERIFY_LEVELS } from '../../series/damage.js';
import type { Check, ReadBefore, Verdict, Verdicts } from './check.js';
import { compareWithSource } from './compare.js';
import { checkChains, checkMetadata } from './metadata.js';
import { checkStoredBytes } from './stored-bytes.js';

/** An archive cannot be judged without those that it builds on. */
function withChains({ catalog, series }: Check, entries: readonly Entry[], read: ReadBefore | undefined): Entry[] {
  const names = new Set(entries.map(({ name }) => name));
  for (const name of names) names.add(catalog.named(name)?.needs ?? name);
  // Each link has a turn of its own.
  const isDue = (link: Entry): boolean => !read?.size || read.has(link.name) || catalog.damage.has(link);
  return series.entries.filter((entry) => names.has(entry.name) && isDue(entry));
}

/** What an earlier verify found, and this one could not have seen, still holds. */
async function addRemembered({ catalog, request, context }: Check, entry: Entry, verdict: Verdict): Promise<void> {
  const reached = VERIFY_LEVELS.indexOf(request.level === 'full' && !verdict.compared ? 'stream' : request.level);
  const remembered = catalog.damage.has(entry) ? await catalog.damage.read(entry, context.log) : [];
  const isNamed = ({ path }: Problem): boolean => verdict.problems.some((known) => known.path === path);
  verdict.problems.push(...remembered.filter((each) => VERIFY_LEVELS.indexOf(each.level) > reached && !isNamed(each)));
}

/** The notes on archives are not encrypted, so they name no file inside. */
const withoutNames = (problems: Problem[]): Problem[] => [
  ...problems.filter(({ level }) => level !== 'full'),
  ...problems
    .filter(({ level }) => level === 'full')
    .slice(0, 1)
    .map(({ level }) => ({ path: '.', problem: 'it does not restore to its snapshot', level })),
];

/** Checks some backups of a series at the level that was asked for, and remembers which are damaged. */
export async function examine(check: Check, asked: readonly Entry[], read?: ReadBefore): Promise<Verdicts> {
  const { catalog, series, request, context } = check;
  const entries = withChains(check, asked, read);
  const verdicts: Verdicts = new Map(entries.map((entry) => [entry, { compared: false, problems: [], ofSource: [] }]));
  if (entries.length === 0) return verdicts;
  checkMetadata(check, verdicts);
  if (request.level === 'full') await compareWithSource(check, verdicts);
  if (request.level === 'stream') await checkStoredBytes(check, verdicts, entries, read);
  if (request.level !== 'full') checkChains(check, verdicts);

  for (const [entry, verdict] of verdicts) await addRemembered(check, entry, verdict);
  await catalog.damage.forget(
    entries.filter((entry) => verdicts.get(entry)?.problems.length === 0),
    context.log,
  );
  for (const [entry, { problems }] of verdicts) {
    const noted = catalog.target.isChained ? withoutNames(problems) : problems;
    if (noted.length > 0) await catalog.damage.remember(entry, series.key, noted, context.log);
  }
  return verdicts;
}
