import { writeFileSync } from 'node:fs';
import { parsePolicy } from '../../src/config/policy.js';
import { SeriesNames } from '../../src/plan/names.js';
import { decideRetention } from '../../src/plan/retention.js';
import { Holdings, planTarget } from '../../src/plan/transfers.js';
import { BIN } from '../../test/support/shell.js';
import { command, goal, makeDisk, race, sh, WORK } from '../harness.js';

const HOUR = 3_600_000;
const [source, target] = [makeDisk(), makeDisk()];
const [home, folder] = [`${source.path}/home`, `${source.path}/snapshots`];
const names = new SeriesNames('home.', '%Y%m%dT%H%M');
sh`btrfs -q subvolume create ${home}; mkdir ${folder}`;
writeFileSync(
  `${WORK}/btrbk.conf`,
  `volume ${source.path}\n snapshot_dir snapshots\n subvolume home\n  target ${target.path}\n`,
);

function snapshotUpTo(from: number, to: number): void {
  const paths = Array.from(
    { length: to - from },
    (_, index) => `${folder}/${names.next(Date.UTC(2024, 4) + (from + index) * HOUR, [])}`,
  );
  sh`for path in ${paths}; do echo $path > ${home}/file; btrfs -q subvolume snapshot -r ${home} $path; done`;
}

const flush = command`sync -f ${target.path}`;
const ours = `${command`${BIN} -q -S -f ${folder} -p home. ${home} ${target.path}`}; ${flush}`;
const theirs = `${command`btrbk -q -c ${WORK}/btrbk.conf resume`}; ${flush}`;
const check = (): void => void sh`diff <(cd ${folder}; grep . */file) <(cd ${target.path}; grep . */file)`;

function raceIdle(count: number, must: number): void {
  const { snapferry, btrbk } = race(
    `Nothing to do with ${count} snapshots`,
    { snapferry: { run: ours, check }, btrbk: { run: theirs, check } },
    5,
  );
  goal('times as fast as btrbk', btrbk.seconds / snapferry.seconds, { must });
}

snapshotUpTo(0, 300);
// Each round is on a new filesystem, which must be enrolled.
const before = (): void => {
  target.format();
  sh`rm -rf ${folder}/.snapferry`;
};
const caughtUp = race('Catching up on 300 tiny snapshots', {
  btrbk: { run: theirs, before, check },
  snapferry: { run: ours, before, check },
});
goal('times as fast as btrbk', caughtUp.btrbk.seconds / caughtUp.snapferry.seconds, { must: 6, aim: 15 });
raceIdle(300, 1);
snapshotUpTo(300, 1000);
sh`eval ${ours}`;
raceIdle(1000, 2);

/** A run that finds nothing changed in so many nested subvolumes, each of which has one backup. */
function idleWithNested(count: number): { run: string; check(): void } {
  const [top, dest] = [`${source.path}/nested-${count}`, `${target.path}/nested-${count}`];
  const paths = Array.from({ length: count }, (_, index) => `${top}/n${index}`);
  sh`for path in ${[top, ...paths]}; do btrfs -q subvolume create $path; echo $path > $path/file; done`;
  const run = `${command`${BIN} -q --recursive --only-on-change -p v- ${top} ${dest}`}; ${flush}`;
  sh`eval ${run}`;
  return {
    run,
    check: () =>
      void sh`test $(cat ${dest}/v*/file | sort -u | wc -l) = ${count + 1}; test $(ls ${dest} | wc -l) = ${count + 1}`,
  };
}

const nested = race(
  'Nothing to do with nested subvolumes',
  { hundred: idleWithNested(100), thousand: idleWithNested(1000) },
  5,
);
goal('time for ten times as many, as a factor', nested.thousand.seconds / nested.hundred.seconds, { atMost: 12 });

/** The best of several, in milliseconds: the target has the older half. */
function timePlanning(count: number): number {
  const lineage = {
    parentUuid: null,
    receivedUuid: null,
    ctransid: 1n,
    otransid: 1n,
    stransid: 1n,
    rtransid: 1n,
    readOnly: true,
  };
  const snapshots = Array.from({ length: count }, (_, n) => ({
    name: `${n}`,
    path: '',
    time: n * HOUR,
    lineage: { ...lineage, uuid: `${n}` },
  }));
  const backups = snapshots
    .slice(0, count / 2)
    .map((each) => ({ ...each, lineage: { ...lineage, uuid: null, receivedUuid: each.name } }));
  const policy = parsePolicy('hourly=100000,daily=30,weekly=50');
  const times = Array.from({ length: 15 }, () => {
    const startedAt = performance.now();
    const holdings = new Holdings(snapshots, [...backups]);
    for (const snapshot of planTarget(holdings, snapshots, () => undefined, policy, Date.now()).missing) {
      if (holdings.parentsFor(snapshot, 3).length === 0) throw new Error('a snapshot got no parent');
      holdings.add(snapshot);
    }
    if (decideRetention(holdings.history(), policy, Date.now()).length !== count)
      throw new Error('a snapshot was not planned');
    return performance.now() - startedAt;
  });
  return Math.min(...times);
}

const [large, small] = [10_000, 1000].map(timePlanning);
console.log(`\nPlanning: ${small.toFixed(1)} ms for 1,000 snapshots, ${large.toFixed(1)} ms for 10,000`);
goal('time for ten times as many, as a factor', large / small, { atMost: 20 });
