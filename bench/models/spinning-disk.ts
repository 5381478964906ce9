import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { ROOT } from '../../test/support/shell.js';
import { atExit, sh, WORK } from '../harness.js';

const PROGRAM = `${WORK}/slow-disk`;
let disks = 0;

/** A btrfs that is filled at full speed, and then answers like one spinning disk. See slow-disk.c. */
export function makeSpinningDisk(options = 'defaults') {
  if (!existsSync(PROGRAM))
    sh`cc -O2 -o ${PROGRAM} ${ROOT}/bench/models/slow-disk.c $(pkg-config --cflags --libs fuse3)`;
  const path = `${WORK}/spinning${++disks}`;
  const [image, slowed] = [`${path}.img`, `${path}.slow`];
  const mount = (file: string): void => void sh`mount -o ${`loop,noatime,nossd,${options}`} ${file} ${path}`;
  const unmount = (): void =>
    void sh`! mountpoint -q ${path} || umount ${path}
      while [ -n "$(losetup -j ${slowed})" ]; do sleep 0.05; done
      ! mountpoint -q ${slowed} || umount -l ${slowed}`;
  const remove = (): void => {
    unmount();
    for (const file of [image, `${image}.kept`]) rmSync(file, { force: true });
  };
  mkdirSync(path);
  writeFileSync(slowed, '');
  atExit(remove);
  sh`truncate -s 12G ${image}; mkfs.btrfs -q -K ${image}`;
  mount(image);
  return {
    path,
    /** Ends the filling. */
    keep(): void {
      unmount();
      sh`mv ${image} ${image}.kept`;
    },
    /** Goes back to what was kept, with nothing cached. */
    spinUp(): void {
      unmount();
      sh`cp --sparse=always ${image}.kept ${image}; ${PROGRAM} ${image} ${slowed}`;
      mount(slowed);
    },
    /** For the checks, which need not be slow. */
    speedUp(): void {
      unmount();
      mount(image);
    },
    remove,
  };
}
