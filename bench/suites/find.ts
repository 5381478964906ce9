import { BIN } from '../../test/support/shell.js';
import { command, goal, makeDisk, race, sh } from '../harness.js';
import { SMALL } from '../workloads.js';

const BACKUPS = 100;
const [source, target] = [makeDisk(), makeDisk()];
const [home, folder] = [`${source.path}/home`, `${source.path}/snapshots`];
sh`btrfs -q subvolume create ${home}; mkdir ${folder}`;
const what = `${BACKUPS} backups of ${SMALL.name} (${SMALL.fill(home)})`;
// Each has ten changed files and a new one. The wanted file is in the first half.
sh`cd ${home}; find . -type f | shuf -n ${10 * BACKUPS} > ../changing; echo > thesis.tex
  for n in $(seq ${BACKUPS}); do
    sed -n "$((n * 10 - 9)),$((n * 10))p" ../changing | while read -r file; do echo $n >> "$file"; done
    echo $n > new$n; [ $n != 51 ] || rm thesis.tex
    btrfs -q subvolume snapshot -r . ${folder}/home-$(date -d "2024-01-01 +$n days" +%Y%m%d-%H%M%S)
  done
  ${BIN} -q -S -p home- -f ${folder} ${home} ${target.path}/all`;
const first = sh`ls -d ${target.path}/all/* | sed -n 1p`;
sh`mkdir ${target.path}/one; btrfs -q subvolume snapshot -r ${first} ${target.path}/one/`;

for (const [cache, before] of Object.entries({ cold: () => target.forget(), warm: () => {} })) {
  const says = (text: string) => (stdout: string) => void sh`grep -q ${text} <<< ${stdout}`;
  const times = race(
    `Finding a file in ${what}, ${cache} cache`,
    {
      'snapferry, all': {
        before,
        run: command`${BIN} find 'thesis*' ${target.path}/all`,
        check: says('gone since home-20240221'),
      },
      'snapferry, one': { before, run: command`${BIN} find 'thesis*' ${target.path}/one`, check: says('^thesis.tex') },
      'find, one': { before, run: command`find ${first} -name 'thesis*'`, check: says('/thesis.tex') },
    },
    5,
  );
  const all = times['snapferry, all'].seconds;
  goal('times as long as in one backup', all / times['snapferry, one'].seconds, { atMost: 5 });
  goal('times as long as find in one', all / times['find, one'].seconds, { atMost: 5 });
}
