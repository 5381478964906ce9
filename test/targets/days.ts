import { succeed } from '../support/cli.js';
import { makeDisk, makePair, scratch, snapshot } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { expectSameTree } from '../support/tree.js';

export const P = ['-p', 'home-'];
export const day = (number) => `home-202401${String(number).padStart(2, '0')}-120000`;

/** A source with a snapshot for each of these days, and an empty folder for archives. */
export function withDays(...days) {
  const pair = makePair();
  const addDay = (number, size = '200K') => {
    sh`head -c ${size} /dev/urandom > ${pair.home}/day${number}`;
    snapshot(pair.home, `${pair.folder}/${day(number)}`);
  };
  for (const number of days) addDay(number);
  const directory = scratch();
  /** Onto a disk of its own, so that it builds on no local snapshot. `args` end with the store, or with that and options. */
  const expectRestores = async (number, ...args) => {
    const options = typeof args.at(-1) === 'object' ? args.pop() : {};
    const into = `${makeDisk().path}/home`;
    const report = await succeed('restore', ...args, into, options);
    expectSameTree(into, `${pair.folder}/${day(number)}`);
    return report;
  };
  return { ...pair, directory, raw: `raw://${directory}`, addDay, expectRestores };
}

export const parentsIn = ({ transfers }) => transfers.map(({ parent }) => parent);
