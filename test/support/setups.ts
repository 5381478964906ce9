import { writeFileSync } from 'node:fs';
import { onCleanup, scratch } from './disk.js';
import { sh } from './shell.js';

export function makeImage(size = '256M'): string {
  const image = `${scratch()}/disk.img`;
  sh`truncate -s ${size} ${image}`;
  return image;
}

/** A loop device until the test ends. */
export function attach(image: string, ...options: string[]): string {
  const device = sh`losetup --find --show ${[...options, image]}`;
  onCleanup(() => sh`losetup -d ${device}`);
  return device;
}

export function writeConfig(toml: string, name = 'config.toml'): string {
  const path = `${scratch()}/${name}`;
  writeFileSync(path, toml, { mode: 0o600 });
  return path;
}

/** A volume with targets; each is a path, or the lines of its table. */
export function volume(path: string, targets: string[], keys = ''): string {
  const tables = targets.map(
    (target) => `[[volumes.targets]]\n${target.startsWith('/') ? `path = ${JSON.stringify(target)}` : target}\n`,
  );
  return `[[volumes]]\npath = ${JSON.stringify(path)}\n${keys}\n${tables.join('')}`;
}

/** The name that a snapshot taken so many hours ago would have. */
export const nameFrom = (hours: number): string => sh`date -d ${`${hours * 60} minutes ago`} +home-%Y%m%d-%H%M%S`;

/** Flips one byte of the first place in an image that holds `marker`. */
export function damage(image: string, marker: string): void {
  const at = sh`grep -abom1 ${marker} ${image} | sed -n '1s/:.*//p'`;
  sh`printf '\377' | dd of=${image} bs=1 seek=${at} conv=notrunc status=none`;
}

/** The logical address of a file's first extent. */
export function addressOf(file: string): number {
  return Number(/^\s*0:.*?:\s*(\d+)\.\./m.exec(sh`filefrag -sv -b1 ${file}`)?.[1]);
}
