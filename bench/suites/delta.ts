import { BIN } from '../../test/support/shell.js';
import { chosen, command, goal, makeDisk, race, sh } from '../harness.js';
import { requireSame } from '../workloads.js';

// A random file may have the new byte there already, so the old one is set too.
const setByte = (file: string, byte: string): string =>
  `printf ${byte} | dd of=${file} bs=1 seek=100000000 conv=notrunc status=none`;

const CHANGES = {
  'rewritten unchanged': 'dd if=file of=file bs=1M conv=notrunc status=none',
  'saved anew with one byte changed': `cp --reflink=never file new; ${setByte('new', 'x')}; mv new file`,
};

for (const [name, change] of Object.entries(CHANGES).filter(([each]) => chosen(each))) {
  const [source, target] = [makeDisk(), makeDisk()];
  const [home, folder] = [`${source.path}/home`, `${source.path}/snapshots`];
  const [first, second] = ['home-20240101-000000', 'home-20240102-000000'];
  const backUp = command`${BIN} --json -q -S -f ${folder} -p home- ${home} ${target.path}`;
  sh`btrfs -q subvolume create ${home}; mkdir ${folder}; cd ${home}; head -c 200M /dev/urandom > file
    eval ${setByte('file', 'o')}
    btrfs -q subvolume snapshot -r ${home} ${folder}/${first}; eval ${backUp}
    eval ${change}; btrfs -q subvolume snapshot -r ${home} ${folder}/${second}`;

  const send = command`btrfs -q send --compressed-data -p ${folder}/${first} ${folder}/${second}`;
  const flush = command`sync -f ${target.path}`;
  const before = (): void => {
    sh`[ ! -d ${target.path}/${second} ] || btrfs -q subvolume delete -c ${target.path}/${second}`;
    for (const disk of [source, target]) disk.forget();
  };
  const check = (): void => requireSame(`${target.path}/${second}`, home);
  let sentBytes = Number.NaN;
  const results = race(`A file of 200 MiB, ${name}`, {
    'snapferry --delta': {
      run: `${backUp} --delta; ${flush}`,
      before,
      check: (stdout) => {
        check();
        sentBytes = JSON.parse(stdout).transfers[0].stream_bytes;
      },
    },
    'v2 pipe': { run: `${send} | ${command`btrfs -q receive ${target.path}`}; ${flush}`, before, check },
  });
  const percent = (100 * sentBytes) / Number(sh`eval ${send} | wc -c`);
  goal(`${sentBytes} bytes are sent; in percent of the pipe's`, percent, { atMost: 5, aimAtMost: 1 });
  goal('times as fast as the v2 pipe', results['v2 pipe'].seconds / results['snapferry --delta'].seconds, {});
  goal('peak memory in MiB', results['snapferry --delta'].peakMiB, { atMost: 150 });
  for (const disk of [source, target]) disk.remove();
}
