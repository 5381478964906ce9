import { BIN } from '../../test/support/shell.js';
import { startFarLink, startSshd } from '../../test/support/sshd.js';
import { atExit, type Contender, chosen, command, goal, makeDisk, race, sh, WORK } from '../harness.js';
import { requireSame } from '../workloads.js';

const ROUND_TRIP_MS = 50;
const server = await startSshd(`${WORK}/sshd`, atExit);
const port = await startFarLink(server.port, ROUND_TRIP_MS, atExit);

const [source, target] = [makeDisk(), makeDisk()];
const [home, folder, name] = [`${source.path}/home`, `${source.path}/snapshots`, 'home-20240101-000000'];
sh`btrfs -q subvolume create ${home}; mkdir ${folder}; head -c 400M /dev/urandom > ${home}/file
  btrfs -q subvolume snapshot -r ${home} ${folder}/${name}`;

const options = server.options.flatMap((option) => ['-o', option]);
const ssh = command`ssh -p ${port} -i ${server.directory}/key ${options} root@127.0.0.1`;
const send = command`btrfs -q send --compressed-data ${folder}/${name}`;
const receive = command`btrfs -q receive ${target.path}`;
const far = (path: string): string => server.url(path, port);
const contender = (run: string): Contender => ({
  run: `${run}; ${command`sync -f ${target.path}`}`,
  before: () => {
    target.format();
    sh`rm -rf ${folder}/.snapferry`;
    source.forget();
  },
  check: () => requireSame(`${target.path}/${name}`, home),
});
const backUp = (from: string, to: string): string =>
  command`${BIN} -q ${server.flags} -S -f ${folder} -p home- ${from} ${to}`;

const WORKS = [
  { title: 'Push', ours: backUp(home, far(target.path)), pipe: `${send} | ${ssh} ${receive}`, must: 3, aim: 5 },
  { title: 'Pull', ours: backUp(far(home), target.path), pipe: `${ssh} ${send} | ${receive}` },
];

for (const { title, ours, pipe, ...goals } of WORKS.filter((each) => chosen(each.title))) {
  const results = race(`${title} of 400 MiB over ssh with a round trip of ${ROUND_TRIP_MS} ms (a model)`, {
    snapferry: contender(ours),
    'v2 pipe': contender(pipe),
  });
  goal('times as fast as the pipe through ssh', results['v2 pipe'].seconds / results.snapferry.seconds, goals);
  goal('peak memory in MiB', results.snapferry.peakMiB, { atMost: 150 });
}
process.exit();
