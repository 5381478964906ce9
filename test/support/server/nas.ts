import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { succeed } from '../cli.js';
import { makeDisk, onCleanup, scratch, shown, visible } from '../disk.js';
import { subvolume } from '../pasts.js';
import { sh } from '../shell.js';
import { startSshd } from '../sshd.js';

export const P = ['-p', 'home-'];
export const outerIn = (store: string): string[] => visible(store).filter((name) => name.startsWith('home-'));
export const nestedIn = (store: string): string[] => visible(store).filter((name) => name.startsWith('home+'));
export const parentsOf = ({ transfers }): boolean[] => transfers.map(({ parent }) => parent !== null);
export const claimIn = (store: string, prefix = 'home-') =>
  JSON.parse(readFileSync(`${store}/.snapferry/series-${prefix}.target.json`, 'utf8'));

/** A client's subvolume, a NAS's disk with a folder for it, and a third disk. */
export function makeNas({ nested = false, disk = {} } = {}) {
  const [source, nas, spare] = [makeDisk(), makeDisk(disk), makeDisk()];
  const [home, store] = [`${source.path}/home`, `${nas.path}/laptop`];
  subvolume(home, ...(nested ? [`${home}/inner`] : []));
  sh`mkdir ${store}`;
  let version = 0;
  /** Changes the files, and backs them up `times` times. */
  const push = async (times = 1, ...to) => {
    let report: Awaited<ReturnType<typeof succeed>>;
    for (let round = 0; round < times; round++) {
      version++;
      for (const each of [home, `${home}/inner`].filter(existsSync)) writeFileSync(`${each}/version`, `${version}`);
      report = await succeed(P, nested ? '--recursive' : [], home, ...(to.length > 0 ? to : [store]));
    }
    return report;
  };
  return { source, nas, spare, home, store, off: `${spare.path}/laptop`, push };
}

/** An sshd whose key is forced to `serve --root` with these flags. Returns the arguments that name the store. */
export async function servedAs(store: string, flags: string): Promise<string[]> {
  const server = await startSshd(scratch(), onCleanup, { forced: `snapferry serve --root ${store} ${flags}` });
  return [...server.flags, server.url(store)];
}

/** Has a backup count as having arrived so many days ago, by the note that a repair leaves. The kernel's own time cannot be set. */
export function arrivedDaysAgo(store: string, name: string, days: number): void {
  const path = `${store}/${name}`;
  const seconds = Math.floor(Date.now() / 1000 - days * 86_400);
  writeFileSync(
    `${store}/.snapferry/arrived-v1_${shown(path, 'Received UUID')}_${seconds}_${shown(path, 'Gen at creation')}.json`,
    '{"version":1}',
  );
}

/** What a whole restore gives for the file `version`, outer and nested. */
export async function restoredVersions(store: string | string[], onto: { path: string }, ...flags): Promise<string> {
  const to = `${onto.path}/restored-${visible(onto.path).length}`;
  await succeed('restore', '--no-incremental', flags, store, to);
  return sh`cd ${to}; for file in version inner/version; do [ ! -e $file ] || echo $(cat $file); done | xargs`;
}
