import { readdirSync, readFileSync } from 'node:fs';
import { succeed } from './cli.js';
import { scratch, snapshot } from './disk.js';
import { sh } from './shell.js';

/** The last argument of a command that is to run with another clock (as in `+400d`), time zone or host name. */
export function asIf({ clock = '', zone = undefined as string | undefined, host = '', env = {} }) {
  const named = host ? ['unshare', '--uts', 'sh', '-c', 'hostname "$0" && exec "$@"', host] : [];
  const under = [...named, ...(clock ? ['faketime', '--exclude-monotonic', '-m', '-f', clock] : [])];
  return { under, env: { ...env, ...(zone && { TZ: zone }) } };
}

export function subvolume(...paths: string[]): void {
  for (const path of paths) sh`btrfs -q subvolume create ${path}`;
}

export const noise = (path: string, size: string): void => void sh`head -c ${size} /dev/urandom > ${path}`;

/** A snapshot in snapper's layout. */
export function bySnapper(live: string, number: number, date = 'now', folder = `${live}/.snapshots`): string {
  const path = snapshot(live, `${folder}/${number}/snapshot`);
  const when = sh`date -ud ${date} '+%F %T'`;
  sh`echo ${`<snapshot><type>single</type><num>${number}</num><date>${when}</date></snapshot>`} > ${folder}/${number}/info.xml`;
  return path;
}

/** A file of the backup that a restore picks by itself. */
export async function restoredText(store: string, file: string, ...flags): Promise<string> {
  const to = `${scratch()}/file`;
  await succeed('restore', '--path', file, store, to, ...flags);
  return readFileSync(to, 'utf8').trim();
}

export const recordsIn = (store: string): string[] =>
  readdirSync(`${store}/.snapferry`).filter((name) => name.startsWith('record-'));

/** Leaves a store as a release without records would have. */
export const dropRecords = (...stores: string[]): void => {
  for (const store of stores) sh`rm -f ${store}/.snapferry/record-*`;
};
