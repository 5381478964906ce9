import { createHash, randomBytes } from 'node:crypto';
import { closeSync, fsyncSync, openSync, writeSync } from 'node:fs';
import { BIN } from '../../test/support/shell.js';
import { type Contender, chosen, command, goal, race, sh } from '../harness.js';
import { makeSpinningDisk } from '../models/spinning-disk.js';
import { fillWithSmallFiles, requireSame } from '../workloads.js';

interface Work {
  name: string;
  options?: string;
  /** What the target has already. Without it the backup is a full one. */
  fill?(home: string): void;
  /** Each is followed by a snapshot. */
  changes: ((home: string) => void)[];
  goals: { must?: number; aim?: number };
}

const BLOCK = 16 * 1024;

function scatterWrites(image: string, data: () => Buffer): void {
  const fd = openSync(image, 'r+');
  for (let count = 1; count <= 4000; count++) {
    const block = createHash('sha1').update(String(count)).digest().readUInt16LE() % 32_768;
    writeSync(fd, data(), 0, BLOCK, block * BLOCK);
    if (count % 10 === 0) fsyncSync(fd);
  }
  closeSync(fd);
}

const makeImage = (home: string): void => void sh`head -c 512M /dev/urandom > ${home}/image`;
const makeSmallFiles = (home: string): void => void fillWithSmallFiles(home, 14_700);

const WORKS: Work[] = [
  {
    name: '4,000 scattered writes to a disk image',
    fill: makeImage,
    changes: [(home) => scatterWrites(`${home}/image`, () => randomBytes(BLOCK))],
    goals: { must: 4, aim: 8 },
  },
  {
    name: '4,000 scattered writes, with zstd on both disks',
    options: 'compress-force=zstd',
    fill: makeImage,
    changes: [(home) => scatterWrites(`${home}/image`, () => Buffer.from(randomBytes(BLOCK / 2).toString('hex')))],
    goals: {},
  },
  {
    name: '30 tiny incrementals',
    fill: (home) => void sh`echo first > ${home}/file`,
    changes: Array.from({ length: 30 }, (_, index) => (home) => void sh`echo ${index} > ${home}/file`),
    goals: { must: 1, aim: 1.5 },
  },
  {
    name: '30 incrementals of one file among 14,700',
    fill: makeSmallFiles,
    changes: Array.from({ length: 30 }, () => (home) => void sh`head -c 16K /dev/urandom >> ${home}/log`),
    goals: {},
  },
  { name: 'full backup of 14,700 small files', changes: [makeSmallFiles], goals: { must: 1.5, aim: 2 } },
  {
    name: '5% of 14,700 small files rewritten',
    fill: makeSmallFiles,
    changes: [(home) => void sh`find ${home} -type f | sort | awk 'NR % 20 == 0' | xargs -d '\n' shred -x -n 1`],
    goals: {},
  },
  { name: 'one new file of 512 MiB', fill: () => {}, changes: [makeImage], goals: {} },
];

for (const { name, options, fill, changes, goals } of WORKS.filter((each) => chosen(each.name))) {
  const disks = [makeSpinningDisk(options), makeSpinningDisk(options)];
  const [source, target] = disks.map(({ path }) => path);
  const [home, folder] = [`${source}/home`, `${source}/snapshots`];
  const ours = command`${BIN} -q -S -f ${folder} -p home- ${home} ${target}`;
  const names: string[] = [];
  const snapshot = (): void => {
    names.push(`home-20240101-00${String(names.length).padStart(2, '0')}00`);
    sh`btrfs -q subvolume snapshot -r ${home} ${folder}/${names.at(-1)}`;
  };
  sh`btrfs -q subvolume create ${home}; mkdir ${folder}`;
  if (fill) {
    fill(home);
    snapshot();
    sh`eval ${ours}`;
  }
  const pipes = changes.map((change) => {
    const parent = names.slice(-1).flatMap((each) => ['-p', `${folder}/${each}`]);
    change(home);
    snapshot();
    return command`btrfs -q send --compressed-data ${[...parent, `${folder}/${names.at(-1)}`]} | btrfs -q receive ${target}`;
  });
  for (const disk of disks) disk.keep();

  const contender = (run: string): Contender => ({
    run: `${run}; ${command`sync -f ${target}`}`,
    before: () => {
      for (const disk of disks) disk.spinUp();
    },
    check: () => {
      for (const disk of disks) disk.speedUp();
      for (const each of names) requireSame(`${target}/${each}`, `${folder}/${each}`);
    },
  });
  const results = race(`Spinning disks (a model), cold: ${name}`, {
    snapferry: contender(ours),
    'v2 pipe': contender(pipes.join('; ')),
  });
  goal('times as fast as the v2 pipe', results['v2 pipe'].seconds / results.snapferry.seconds, goals);
  goal('peak memory in MiB', results.snapferry.peakMiB, { atMost: 150 });
  for (const disk of disks) disk.remove();
}
