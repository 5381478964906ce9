import { chmodSync, existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, statfsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { onTestFinished } from 'vitest';
import { sh } from './shell.js';

const roomyMemory = existsSync('/dev/shm') && statfsSync('/dev/shm').bavail * 4096 > 6 * 2 ** 30;

/** Steps run in reverse order when the test ends, however it ends. */
export function onCleanup(step: () => unknown): void {
  onTestFinished(async () => void (await step()), 60_000);
}

export function scratch(): string {
  const directory = mkdtempSync(`${roomyMemory ? '/dev/shm' : tmpdir()}/snapferry-test-`);
  chmodSync(directory, 0o755);
  onCleanup(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** Waits while the mount is busy: the children of a process that has ended can hold it a moment longer. */
export function unmount(where: string): void {
  sh`for try in $(seq 200); do
      ! said=$(LC_ALL=C umount ${where} 2>&1) || exit 0
      [[ $said = *busy* ]] || break
      sleep 0.05
    done
    echo "$said" >&2; false`;
}

/**
 * Ends the copies of the mount in other tests' namespaces too, which would keep the filesystem open and unflushed.
 * The kernel drops them when the mount point is removed, so that has to be an empty directory.
 */
export function unmountEverywhere(where: string): void {
  unmount(where);
  sh`rmdir ${where}; mkdir ${where}`;
}

/** A loop device stays while another test's mount namespace has a copy of its mount, or a program has it open. */
export function awaitDetached(image: string): void {
  sh`for try in $(seq 400); do
      attached=$(losetup --list --noheadings --output NAME,BACK-FILE)
      [[ $attached = *${image}* ]] || exit 0
      sleep 0.05
    done
    echo ${image} "is still attached: $attached" >&2; false`;
}

/** For a mount whose contents no longer matter. */
export function detachOnCleanup(where: string): void {
  onCleanup(() => sh`! mountpoint -q ${where} || umount ${where} || umount --lazy ${where}`);
}

/** Runs a command again for as long as it fails with a message that other tests' doings explain. */
function despite(message: string, words: string[]): void {
  sh`for try in $(seq 600); do
      ! said=$(LC_ALL=C ${words} 2>&1) || exit 0
      [[ $said = *${message}* ]] || break
      sleep 0.1
    done
    echo "$said" >&2; false`;
}

/** Mounts until the test ends. A loop device made by mount goes with it. */
export function mount(what: string, where: string, options = 'defaults', type = 'auto'): void {
  mkdirSync(where, { recursive: true });
  // Another test's mount namespace can keep a btrfs with the same UUID alive.
  despite('File exists', ['mount', '-t', type, '-o', options, what, where]);
  detachOnCleanup(where);
}

/** A new btrfs filesystem in a sparse file, mounted until the test ends. */
export function makeDisk({ size = '1G', mkfs = [] as string[], options = 'defaults', at = '', storedIn = '' } = {}) {
  const directory = scratch();
  const image = `${storedIn ? mkdtempSync(`${storedIn}/`) : directory}/disk.img`;
  const path = at || `${directory}/mnt`;
  sh`truncate -s ${size} ${image}`;
  // It looks at all loop devices, and one may just be going.
  despite('cannot check mount status', ['mkfs.btrfs', '-q', '-K', ...mkfs, image]);
  mount(image, path, `loop,${options}`);
  return {
    image,
    path,
    unmount() {
      unmount(path);
      // Until then the filesystem lives on, with its options and caches, and a new mount would join it.
      awaitDetached(image);
    },
    mount: (again = options) => void sh`mount -o ${`loop,${again}`} ${image} ${path}`,
  };
}

/** A source subvolume with one file, and an empty target on another disk. */
export function makePair({ source = {}, target = {} } = {}) {
  const sourceDisk = makeDisk(source);
  const targetDisk = makeDisk(target);
  const home = `${sourceDisk.path}/home`;
  sh`btrfs -q subvolume create ${home}; echo hello > ${home}/greeting`;
  return { sourceDisk, targetDisk, home, folder: `${home}/.snapshots`, dest: `${targetDisk.path}/backups` };
}

export function snapshot(source: string, path: string): string {
  sh`mkdir -p "$(dirname ${path})"; btrfs -q subvolume snapshot -r ${source} ${path}`;
  return path;
}

/**
 * For tests that need two sends of a snapshot to be alike. Which of several reflinks the kernel clones from can change when the
 * live subvolume first rewrites a tree leaf that they share, if only for an access time. This rewrites them all now.
 */
export function settle(live: string): void {
  // Inode 256 is the root of a nested subvolume, such as a read-only snapshot.
  sh`find ${live} -mindepth 1 -inum 256 -prune -o -exec touch -ah {} +; touch -a ${live}; sync -f ${live}`;
}

/** What `ls` shows, sorted. */
export function visible(directory: string): string[] {
  return existsSync(directory)
    ? readdirSync(directory)
        .filter((name) => !name.startsWith('.'))
        .sort()
    : [];
}

/** The paths of all subvolumes on a disk, hidden ones too. */
export function subvolumesOn(mountPoint: string): string[] {
  return [...sh`btrfs subvolume list ${mountPoint}`.matchAll(/ path (.*)/g)].map(([, path]) => path).sort();
}

/** A field of `btrfs subvolume show`. */
export function shown(subvolume: string, field: string): string | undefined {
  return new RegExp(`^\\t${field}:\\s+(.*)$`, 'm').exec(sh`btrfs subvolume show ${subvolume}`)?.[1];
}

/** All that has been read from the device under a mount. */
export function bytesReadFrom(mountPoint: string): number {
  return 512 * Number(sh`awk '{ print $3 }' /sys/block/$(basename $(findmnt -no SOURCE ${mountPoint}))/stat`);
}

/** Damages the block that holds `mark`, behind the filesystem's back. */
export function flipByteAfter(disk: ReturnType<typeof makeDisk>, mark: string): void {
  disk.unmount();
  sh`/usr/bin/python3 -c 'import mmap, sys
image = open(sys.argv[1], "r+b")
data = mmap.mmap(image.fileno(), 0)
at = data.find(sys.argv[2].encode())
assert at >= 0
data[at + 100] ^= 1' ${disk.image} ${mark}`;
  disk.mount();
}

/** Makes a file share the blocks of a new copy of it at the top of its disk. */
export function deduplicate(file: string, disk: string): void {
  sh`cat ${file} > ${disk}/twin; sync -f ${disk}; /usr/bin/python3 -c 'import fcntl, os, struct, sys
request = struct.pack("<QQHHIqQQiI", 0, 1 << 20, 1, 0, 0, os.open(sys.argv[2], 0), 0, 0, 0, 0)
assert struct.unpack_from("<Qi", fcntl.ioctl(os.open(sys.argv[1], 0), 0xC0189436, request), 40) == (1 << 20, 0)
' ${disk}/twin ${file}; sync -f ${disk}`;
}
