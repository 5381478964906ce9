import { readFileSync } from 'node:fs';
import { succeed } from '../support/cli.js';
import { type makeDisk, makePair, onCleanup, scratch, visible } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { startSshd } from '../support/sshd.js';

type Disk = ReturnType<typeof makeDisk>;

export const P = ['-p', 'home-'];
export const MIB = 2 ** 20;

/** Random data with `mark` at `at`. */
export function markedFile(path: string, mark: string, size = 3 * MIB, at = MIB): void {
  sh`{ head -c ${at} /dev/urandom; printf %s ${mark}; head -c ${size - at - mark.length} /dev/urandom; } > ${path}`;
}

/** Overwrites bytes in a disk's file wherever it holds `mark`. */
export function overwrite(image: string, mark: string | Buffer, bytes = 16): void {
  sh`/usr/bin/python3 -c 'import mmap, os, re, sys
image = open(sys.argv[1], "r+b")
data = mmap.mmap(image.fileno(), 0)
places, end = [], 0
while True:
    try: start = os.lseek(image.fileno(), end, os.SEEK_DATA)
    except OSError: break
    end = os.lseek(image.fileno(), start, os.SEEK_HOLE)
    places += [start + found.start() for found in re.finditer(re.escape(bytes.fromhex(sys.argv[2])), data[start:end])]
assert places
for at in places: data[at : at + int(sys.argv[3])] = b"!" * int(sys.argv[3])' ${image} ${Buffer.from(mark).toString('hex')} ${bytes}`;
}

/** The same while the disk is not mounted, so that nothing stays in its cache. */
export function rot(disk: Disk, mark: string | Buffer, { bytes = 16 } = {}): void {
  disk.unmount();
  overwrite(disk.image, mark, bytes);
  disk.mount();
}

/** Backups that share a photo, one block of which has rotted at the target. */
export async function rottenPhoto({ runs = 3, flags = [] as unknown[], target = {} } = {}) {
  const pair = makePair({ target });
  const { home, dest, targetDisk } = pair;
  sh`mkdir ${home}/d`;
  markedFile(`${home}/d/photo`, 'THE-PHOTO');
  sh`cd ${home}; setcap cap_net_raw+ep d/photo; chmod 4755 d/photo; ln d/photo d/same-photo`;
  const photo = readFileSync(`${home}/d/photo`);
  for (let run = 0; run < runs; run++) {
    sh`echo ${run} > ${home}/diary`;
    await succeed(P, flags, home, dest);
  }
  rot(targetDisk, 'THE-PHOTO');
  return { ...pair, photo, names: visible(dest) };
}

/** Makes a writable subvolume pass for a backup of a snapshot, as a faulty receiver would leave it. */
export function sealAs(path: string, identity: string): void {
  sh`cd ${path}; sync -f .; /usr/bin/python3 -c 'import fcntl, os, sys
fcntl.ioctl(os.open(".", 0), 0xC0C89425, bytearray(bytes.fromhex(sys.argv[1].replace("-", "")) + bytes(184)))' ${identity}
    btrfs property set . ro true`;
}

/** Leaves nothing of the source to take data from. */
export function loseSource({ home, folder }): void {
  sh`btrfs -q subvolume delete ${folder}/home-* ${home}`;
}

export const WAYS = ['here', 'serve', 'confined', 'btrfs-progs'];

/** The arguments that name a store, reached in one of the `WAYS`. */
export async function reach(way: string, store: string, serveFlags = ''): Promise<string[]> {
  if (way === 'here') return [store];
  const forced = way === 'confined' ? `snapferry serve --root ${store} ${serveFlags}` : undefined;
  const server = await startSshd(scratch(), onCleanup, { serve: way !== 'btrfs-progs', forced });
  return [...server.flags, server.url(store)];
}

export const ownState = () => ({ env: { SNAPFERRY_STATE_DIR: scratch() } });
