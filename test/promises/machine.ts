import { existsSync, rmdirSync, symlinkSync } from 'node:fs';
import { expect } from 'vitest';
import { awaitDetached, onCleanup, scratch } from '../support/disk.js';
import { command, ROOT, sh, start, until } from '../support/shell.js';
import { RECORDED } from './releases.js';

/** State files hold paths and the host's name, so a recorded machine always gets the same ones. */
export const HOME = '/run/snapferry-machine';
const DISKS = ['pool', 'backups'];

export type Machine = Awaited<ReturnType<typeof boot>>;

/**
 * Mounts the disks in `directory` in namespaces of their own, where `snapferry` is the build in `root`. The kernel takes
 * two disks with one UUID for the same, so tests of one release's machine must not run side by side.
 */
async function boot(directory: string, root: string) {
  symlinkSync(`${HOME}/program/bin/snapferry.js`, `${directory}/snapferry`);
  const setUp = command`hostname recorded
    # This namespace must not keep other tests' disks mounted.
    findmnt -rn -o TARGET | grep /snapferry-test- | xargs -r umount -l || :
    mkdir -p ${HOME}; mount -t tmpfs none ${HOME}; cd ${HOME}
    mkdir program; mount --bind ${root} program
    for disk in ${DISKS}; do mkdir $disk; mount -o loop ${directory}/$disk.img $disk; done
    echo ready; read -r _ || :
    [ ! -d pool/gnupg ] || gpgconf --homedir pool/gnupg --kill all`;
  const holder = start('unshare', ['--mount', '--uts', 'bash', '-ec', setUp], { input: null });
  const shutDown = async () => {
    holder.child.stdin.end();
    await holder.finished;
    if (existsSync(HOME)) rmdirSync(HOME);
    awaitDetached(directory);
  };
  onCleanup(shutDown);
  await until(() => holder.output.stdout || holder.child.exitCode !== null);
  expect(holder.output.stdout, holder.output.stderr).toBe('ready\n');

  const env = {
    PATH: `${directory}:${process.env.PATH}`,
    GNUPGHOME: `${HOME}/pool/gnupg`,
    SNAPFERRY_STATE_DIR: `${HOME}/pool/state`,
  };
  const enter = (script: string): string[] => [
    ...['--target', String(holder.child.pid), '--mount', '--uts', 'env', `--chdir=${HOME}`],
    ...Object.entries(env).map(([name, value]) => `${name}=${value}`),
    ...['bash', '--norc', '-e', '-o', 'pipefail', '-c', script],
  ];
  const attempt = (script: string) => start('nsenter', enter(script)).finished;
  const run = async (script: string): Promise<string> => {
    const { status, stdout, stderr } = await attempt(script);
    expect(status, `${script}\n${stderr}`).toBe(0);
    return stdout.trim();
  };
  return {
    /** The arguments of nsenter that run a script there. */
    enter,
    attempt,
    /** The script must succeed. */
    run,
    succeed: async (args: string) => JSON.parse(await run(`snapferry --json ${args}`)),
    /** How a path there is reached from here. */
    outside: (path: string): string => `/proc/${holder.child.pid}/root${HOME}/${path}`,
    async saveAs(release: string): Promise<void> {
      await run(`for disk in ${DISKS.join(' ')}; do sync -f $disk; fstrim $disk; done`);
      await shutDown();
      pack(directory, DISKS, `${release}/machine`);
    },
  };
}

export function pack(directory: string, disks: string[], fixture: string): void {
  const images = disks.map((disk) => `${disk}.img`);
  sh`cd ${directory}; for image in ${images}; do fallocate --dig-holes $image; done
    tar --sparse --numeric-owner -c ${images} | zstd -19 --long -qf -o ${RECORDED}/${fixture}.tar.zst`;
}

export function unpack(fixture: string): string {
  const directory = scratch();
  sh`zstd -dc ${RECORDED}/${fixture}.tar.zst | tar -x -C ${directory}`;
  return directory;
}

export function blankMachine(root: string): Promise<Machine> {
  const directory = scratch();
  sh`cd ${directory}; for disk in ${DISKS}; do truncate -s 1G $disk.img; mkfs.btrfs -q -K $disk.img; done`;
  return boot(directory, root);
}

/** The machine as that release left it, with the build in `root` installed. */
export const machineOf = (release: string, root = ROOT): Promise<Machine> => boot(unpack(`${release}/machine`), root);
