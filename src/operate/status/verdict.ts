import { partialAmong, SnapferryError } from '../../base/errors.js';
import { listSome, quote } from '../../base/text.js';
import { formatSeconds } from '../../base/units.js';
import type { StatusReport } from './report.js';

/** A series in one place. */
interface Subject {
  name: string;
  place: string;
  stale: boolean;
  unverified: boolean;
  damaged: readonly string[];
}

function subjectsOf({ volumes, stores }: StatusReport): Subject[] {
  const bare = (place: string, stale: boolean): Subject[] => [
    { name: quote(place), place, stale, unverified: false, damaged: [] },
  ];
  return [
    ...volumes.flatMap(({ source, targets, stale }) =>
      targets.length === 0
        ? bare(source, stale)
        : targets.map((each) => ({ ...each, name: `${quote(source)} at ${quote(each.target)}`, place: each.target })),
    ),
    ...stores.flatMap(({ store, series, stale }) =>
      series.length === 0
        ? bare(store, stale)
        : series.map((each) => ({ ...each, name: `${quote(each.series)} in ${quote(store)}`, place: store })),
    ),
  ];
}

/** All that makes `status` fail, the gravest first. A target that is away is a state, not a failure. */
export function statusErrors(report: StatusReport): SnapferryError[] {
  const subjects = subjectsOf(report);
  const named = (isMeant: (subject: Subject) => boolean, key: 'name' | 'place'): string =>
    listSome([...new Set(subjects.filter(isMeant).map((each) => (key === 'name' ? each.name : quote(each.place))))]);
  const stale = named((each) => each.stale, 'name');
  const damaged = named((each) => each.damaged.length > 0, 'place');
  const unverified = named((each) => each.unverified, 'place');
  const found = [
    stale &&
      new SnapferryError('STALE', `no backup from the last ${formatSeconds(report.max_age_seconds ?? 0)} for ${stale}`),
    damaged &&
      new SnapferryError('DAMAGED', `a verify has found damaged backups in ${damaged}`, {
        hint: 'Heal them with `snapferry verify --repair`, or delete them.',
      }),
    unverified &&
      new SnapferryError(
        'STALE',
        `not all was verified in the last ${formatSeconds(report.max_unverified_seconds ?? 0)} in ${unverified}`,
        {
          hint: 'Run `snapferry verify` there. If it has a time limit, give it more time or run it more often.',
        },
      ),
  ].filter((each) => each !== '');
  const all = [...report.volumes, ...report.stores];
  const errors = all.flatMap(({ error }) => error ?? []);
  return [...found, ...partialAmong(errors, all.length)];
}
