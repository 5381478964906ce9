import { BIN } from '../../test/support/shell.js';
import { command, goal, makeDisk, race, sh } from '../harness.js';
import { requireSame, SMALL } from '../workloads.js';

const [CLIENTS, BACKUPS] = [50, 200];
const [source, nas] = [makeDisk(), makeDisk()];
const [home, folder] = [`${source.path}/home`, `${source.path}/snapshots`];

// The stores are plain folders of one subvolume, which makes each listing dearest.
sh`btrfs -q subvolume create ${home}; mkdir ${folder}
  for n in $(seq ${BACKUPS} -1 1); do
    echo $n > ${home}/file; btrfs -q subvolume snapshot -r ${home} ${folder}/home-$(date -d "$n hours ago" +%Y%m%d-%H%M%S)
  done
  for n in $(seq ${CLIENTS}); do ${BIN} -q -S -p home- -f ${folder} ${home} ${nas.path}/client$n; done
  ${BIN} verify -q ${nas.path} > /dev/null`;

const hasLines = (pattern: RegExp, count: number) => (stdout: string) => {
  const found = stdout.match(pattern)?.length;
  if (found !== count) throw new Error(`${found} lines match ${pattern}, and not ${count}`);
};
for (const [cache, before] of Object.entries({ cold: () => nas.forget(), warm: () => {} })) {
  const { snapferry, 'btrfs subvolume list': peer } = race(
    `The status of ${CLIENTS} clients with ${BACKUPS} backups each, ${cache} cache`,
    {
      snapferry: {
        before,
        run: command`${BIN} status --max-age 36h --max-unverified 30d ${nas.path}`,
        check: hasLines(new RegExp(`^client\\d+ +home- .* ${BACKUPS} .* ago$`, 'gm'), CLIENTS),
      },
      'btrfs subvolume list': {
        before,
        run: command`btrfs subvolume list -Rr ${nas.path}`,
        check: hasLines(/^ID /gm, CLIENTS * BACKUPS),
      },
    },
    5,
  );
  goal('times in a second', 1 / snapferry.seconds, { aim: 1 });
  goal('times as long as the bare list', snapferry.seconds / peer.seconds, {});
}

nas.format();
const [off, data] = [makeDisk(), `${source.path}/data`];
sh`btrfs -q subvolume create ${data}`;
const what = `${SMALL.name} (${SMALL.fill(data)})`;
sh`${BIN} -q -f ${folder} ${data} ${nas.path}/client`;
const copying = (run: string) => ({
  run: `${run}; ${command`sync -f ${off.path}`}`,
  before: () => {
    off.format();
    nas.forget();
    // Each round is on a new filesystem, which must be enrolled.
    sh`rm -f ${nas.path}/client/.snapferry/copy-of-*`;
  },
  check: () => requireSame(sh`echo ${off.path}/*`, data),
});
const copied = race(`Copying a backup of ${what}`, {
  snapferry: copying(command`${BIN} copy -q ${nas.path}/client ${off.path}`),
  pipe: copying(command`btrfs -q send --compressed-data ${nas.path}/client/* | btrfs -q receive ${off.path}`),
});
goal('times as fast as the pipe', copied.pipe.seconds / copied.snapferry.seconds, { must: 1 });
