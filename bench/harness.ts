import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { basename } from 'node:path';
import { command, sh } from '../test/support/shell.js';

/** Disks are files in memory, so that the figures compare programs and not this machine's storage. */
export const WORK = mkdtempSync(`${process.env.SNAPFERRY_BENCH_DIR ?? '/dev/shm'}/snapferry-bench-`);
process.env.SNAPFERRY_STATE_DIR = `${WORK}/state`;
const ROUNDS = Number(process.env.SNAPFERRY_BENCH_ROUNDS ?? 3);
export const chosen = (name: string): boolean => name.includes(process.env.SNAPFERRY_BENCH_ONLY ?? '');

const cleanups: (() => void)[] = [() => rmSync(WORK, { recursive: true, force: true })];
export const atExit = (step: () => void): void => void cleanups.push(step);
process.on('exit', () => {
  for (const step of cleanups.reverse()) step();
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

export interface Disk {
  path: string;
  /** Makes it empty again. */
  format(): void;
  /** Drops all that the kernel has cached of it. */
  forget(): void;
  remove(): void;
}

let disks = 0;

export function makeDisk(options = 'defaults', onStorage = false): Disk {
  const path = `${WORK}/disk${++disks}`;
  const image = onStorage ? `/var/tmp/${basename(WORK)}-${disks}.img` : `${path}.img`;
  const mount = (): void => void sh`mount -o ${`loop,noatime,${options}`} ${image} ${path}`;
  const unmount = (): void => void sh`! mountpoint -q ${path} || umount ${path}`;
  const remove = (): void => {
    unmount();
    rmSync(image, { force: true });
  };
  // The file keeps its blocks, as a real disk does. Otherwise each run would pay for growing it.
  const format = (): void => {
    unmount();
    sh`truncate -s 12G ${image}; mkfs.btrfs -q -K -f ${image}`;
    mount();
  };
  const forget = (): void => {
    sh`umount ${path}; sync ${image}; dd if=${image} iflag=nocache count=0 status=none`;
    mount();
  };
  mkdirSync(path);
  atExit(remove);
  format();
  return { path, format, forget, remove };
}

export interface Contender {
  /** A bash command, timed as a whole. It must flush what it writes. */
  run: string;
  /** Not timed. */
  before?(): void;
  /** Not timed. Throws if the output is wrong. Called in the first round. */
  check(stdout: string): void;
}

export interface Result {
  /** The median of the rounds. */
  seconds: number;
  /** Of the largest process. */
  peakMiB: number;
}

function timeOnce({ run }: Contender): Result & { stdout: string } {
  const usage = `${WORK}/usage`;
  execFileSync('sync');
  const startedAt = performance.now();
  // With a socket as its input, bash may read ~/.bashrc, and that would be timed too.
  const args = ['-f', '%M', '-o', usage, 'bash', '--norc', '-e', '-o', 'pipefail', '-c', run];
  // Node would read that file of certificates at every start.
  const result = spawnSync('/usr/bin/time', args, {
    encoding: 'utf8',
    maxBuffer: 2 ** 30,
    env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined },
  });
  const seconds = (performance.now() - startedAt) / 1000;
  if (result.status !== 0) throw new Error(`${run}\nfailed: ${result.stderr}`);
  return { seconds, peakMiB: Number(readFileSync(usage, 'utf8')) / 1024, stdout: result.stdout };
}

/** Runs the contenders in turn, round after round, so that a drift of the machine hits all alike. */
export function race<Name extends string>(
  title: string,
  contenders: Record<Name, Contender>,
  rounds = ROUNDS,
): Record<Name, Result> {
  const entries = Object.entries<Contender>(contenders).map(([name, contender]) => ({
    name,
    contender,
    runs: [] as Result[],
  }));
  for (let round = 0; round < rounds; round++) {
    for (const { contender, runs } of entries) {
      contender.before?.();
      const result = timeOnce(contender);
      if (round === 0) contender.check(result.stdout);
      runs.push(result);
    }
  }
  console.log(`\n${title}`);
  const results = entries.map(({ name, runs }) => {
    const times = runs.map(({ seconds }) => seconds).sort((one, other) => one - other);
    const result = { seconds: times[times.length >> 1] ?? 0, peakMiB: Math.max(...runs.map(({ peakMiB }) => peakMiB)) };
    const spread = `${times[0]?.toFixed(2)}-${times.at(-1)?.toFixed(2)}`;
    console.log(
      `  ${name.padEnd(24)} ${result.seconds.toFixed(2).padStart(7)} s (${spread})  ${result.peakMiB.toFixed(0).padStart(4)} MiB`,
    );
    return [name, result];
  });
  return Object.fromEntries(results);
}

/** Prints a figure against its goals. A missed `must` fails the benchmark. */
export function goal(
  what: string,
  value: number,
  { must, aim, atMost, aimAtMost }: { must?: number; aim?: number; atMost?: number; aimAtMost?: number },
): void {
  const met = value >= (must ?? 0) && value <= (atMost ?? Number.POSITIVE_INFINITY);
  const verdicts = [
    (must ?? atMost) !== undefined &&
      `${must === undefined ? 'at most' : 'must'} ${must ?? atMost}: ${met ? 'met' : 'MISSED'}`,
    aim !== undefined && `aim ${aim}: ${value >= aim ? 'met' : 'missed'}`,
    aimAtMost !== undefined && `aim ${aimAtMost}: ${value <= aimAtMost ? 'met' : 'missed'}`,
  ];
  console.log(`  => ${what}: ${value.toFixed(2)}  ${verdicts.filter(Boolean).join(', ')}`);
  if (!met) process.exitCode = 1;
}

export { command, sh };
