import { basename, dirname, join, relative } from 'node:path';
import { asError, SnapferryError } from '../base/errors.js';
import { globPattern, isWithin, shortHash } from '../base/paths.js';
import { listSome, quote } from '../base/text.js';
import { PRIVATE_FOLDER } from '../hosts/host.js';
import type { Job } from '../plan/job.js';
import { SeriesNames } from '../plan/names.js';
import { NativeLayout } from './layouts/native.js';
import { isSnapperName } from './layouts/snapper.js';
import { makeSeries, requireSnapshottable } from './resolve.js';
import type { Series } from './series.js';

const LONGEST_NESTED_PART = 60;

/** `home+alice+vm-` for alice/vm in the series `home-`. No two paths get the same one. */
function nestedPrefix(prefix: string, path: string): string {
  const escaped = path.replace(/[%+\p{Cc}]/gu, encodeURIComponent).replaceAll('/', '+');
  const fits = Buffer.byteLength(escaped) <= LONGEST_NESTED_PART;
  return `${prefix.replace(/[-.]$/, '')}+${fits ? escaped : `${[...escaped].slice(-12).join('')}%${shortHash(path)}`}-`;
}

interface Nested {
  path: string;
  uuid: string | null;
}

/** The subvolumes directly in `outer` that hold data of their own, and that the user has not dealt with. */
async function unhandledIn(outer: Nested, series: Series, job: Job): Promise<Nested[]> {
  const { host, source, folder } = series;
  const excludes = job.excludes.map((glob) =>
    globPattern(isWithin(glob, source.path) ? relative(source.path, glob) : glob),
  );
  const isExcluded = (path: string): boolean =>
    path !== '.' && (excludes.some((pattern) => pattern.test(path)) || isExcluded(dirname(path)));
  const targets = job.targets.flatMap(({ location }) =>
    location.kind === 'btrfs' && !location.ssh === !job.source.ssh ? location.path : [],
  );
  const exempt = [folder, ...targets].filter((each) => !isWithin(outer.path, each));
  const found: Nested[] = [];
  for (const { name, uuid, readOnly, parentUuid } of await host.nested(outer.path)) {
    const path = join(outer.path, name);
    const isSnapshot =
      (readOnly && parentUuid === outer.uuid) || name.split('/').some((part) => part.startsWith(PRIVATE_FOLDER));
    if (isSnapshot || exempt.some((each) => isWithin(path, each)) || isExcluded(relative(source.path, path))) continue;
    if (basename(name) === '.snapshots' && (await host.subvolumes(path, 2)).some((each) => isSnapperName(each.name)))
      continue;
    found.push({ path, uuid });
  }
  return found;
}

async function openNested({ path, uuid }: Nested, outermost: Series, prefix: string, job: Job): Promise<Series> {
  const { host, folder } = outermost;
  const source = await host.probe(path);
  if (source.subvolume?.uuid !== uuid) {
    throw new SnapferryError(
      'NOT_FOUND',
      `the nested subvolume ${quote(path)} cannot be reached: a mount covers it, or its name is not UTF-8`,
      {
        hint: 'Leave it out with --exclude.',
      },
    );
  }
  requireSnapshottable(host, source);
  const nestedIn = { prefix, path: relative(outermost.source.path, path) };
  const names = new SeriesNames(nestedPrefix(nestedIn.prefix, nestedIn.path), job.timestampFormat);
  return { ...(await makeSeries(host, source, folder, new NativeLayout(host, folder, names))), nestedIn };
}

export interface NestedSeries {
  series: Series[];
  errors: SnapferryError[];
  warning?: string;
}

/** A snapshot leaves nested subvolumes out. With `recursive` each becomes a series; otherwise they are named in a warning. */
export async function findNested(outermost: Series, job: Job, otherSources: readonly string[]): Promise<NestedSeries> {
  const { source, layout, host } = outermost;
  const result: NestedSeries = { series: [], errors: [] };
  if (!source.subvolume || !layout.own) return result;
  const within = async (outer: Nested): Promise<Nested[]> =>
    (await unhandledIn(outer, outermost, job)).filter(({ path }) => !otherSources.includes(host.urlPrefix + path));
  const waiting = await within({ path: source.path, uuid: source.subvolume.uuid }).catch((thrown): Nested[] => {
    if (job.recursive || asError(thrown).code !== 'NO_PRIVILEGE') throw thrown;
    return [];
  });
  if (!job.recursive && waiting.length > 0) {
    const names = listSome(
      waiting.map(({ path }) => quote(relative(source.path, path))),
      20,
    );
    result.warning = `${quote(outermost.label)} has nested subvolumes, which its snapshots leave out: ${names}. Include them with --recursive, or accept it with --exclude.`;
  }
  for (const nested of job.recursive ? waiting : []) {
    try {
      result.series.push(await openNested(nested, outermost, layout.own.prefix, job));
      waiting.push(...(await within(nested)));
    } catch (thrown) {
      result.errors.push(asError(thrown));
    }
  }
  return result;
}
