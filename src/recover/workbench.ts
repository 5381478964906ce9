import { closeSync, mkdtempSync, rmdirSync, rmSync, statfsSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Cleanup } from '../base/async.js';
import type { Context } from '../base/context.js';
import { failureOf } from '../base/errors.js';
import { openDirectory, uniqueSuffix } from '../base/files.js';
import { runProgram } from '../base/process.js';
import { quote } from '../base/text.js';
import { GIB } from '../base/units.js';
import { PRIVATE_FOLDER } from '../hosts/host.js';
import { closeLater, holdPrivateFolder, withDirectory } from '../hosts/local/descriptors.js';
import { LocalHost } from '../hosts/local/local-host.js';
import { acquire } from '../hosts/locks.js';
import { kernelIsAtLeast } from '../native/kernel.js';
import { filesystemInfo } from '../native/subvolumes.js';
import { tryLock } from '../native/system.js';

export const DEFAULT_SCRATCH = '/var/tmp';
const WORK_PREFIX = 'restoring-';

/** A private folder on btrfs in which subvolumes are built. Whatever is still there at the end, or after a crash, is deleted. */
export class Workbench {
  private readonly host = new LocalHost();
  readonly path: string;

  private constructor(
    readonly directory: string,
    readonly fd: number,
  ) {
    this.path = join(directory, PRIVATE_FOLDER);
  }

  /** `directory` must be on btrfs. */
  static async in(directory: string, cleanup: Cleanup, context: Context): Promise<Workbench> {
    // This succeeds only if nothing was kept.
    cleanup.add(() => failureOf(() => rmdirSync(join(directory, PRIVATE_FOLDER))));
    holdPrivateFolder(directory, cleanup);
    // Receives lock the private folder itself, so restores take turns by the directory around it.
    const guard = closeLater(openDirectory(directory), cleanup);
    await acquire(
      async () => (tryLock(guard) ? { release: async () => {} } : undefined),
      `${quote(directory)} for a restore`,
      true,
      context,
    );
    const bench = new Workbench(directory, holdPrivateFolder(directory, cleanup));
    await bench.clear();
    cleanup.add(() => bench.clear());
    return bench;
  }

  /** On any filesystem. If it is not btrfs, a sparse file there becomes one, which is gone as soon as this process is. */
  static async anywhere(directory: string, cleanup: Cleanup, context: Context): Promise<Workbench> {
    if (await withDirectory(directory, filesystemInfo)) return Workbench.in(directory, cleanup, context);
    const mountPoint = mkdtempSync(join(directory, '.snapferry-scratch-'));
    const image = `${mountPoint}.img`;
    try {
      const { bavail, bsize } = statfsSync(directory);
      writeFileSync(image, '', { mode: 0o600, flag: 'wx' });
      truncateSync(image, Math.min(Math.max(bavail * bsize, GIB), 8192 * GIB));
      await runProgram('mkfs.btrfs', ['--quiet', '--nodiscard', '--metadata', 'single', image]);
      // Older kernels refuse the mount if they are asked to discard in the background.
      const discard = kernelIsAtLeast('5.6') ? 'discard=async' : 'discard';
      await runProgram('mount', ['-t', 'btrfs', '-o', `loop,noatime,nodev,nosuid,${discard}`, image, mountPoint]);
      const fd = openDirectory(mountPoint);
      cleanup.add(() => closeSync(fd));
      await runProgram('umount', ['--lazy', mountPoint]);
      return await Workbench.in(`/proc/${process.pid}/fd/${fd}`, cleanup, context);
    } finally {
      rmSync(image, { force: true });
      await failureOf(() => rmdirSync(mountPoint));
    }
  }

  /** Whether it is on a filesystem of its own, in a file. */
  get isScratch(): boolean {
    return this.directory.startsWith('/proc/');
  }

  newName(): string {
    return WORK_PREFIX + uniqueSuffix();
  }

  async discard(path: string): Promise<void> {
    for (const { name } of await this.host.nested(path)) await this.discard(join(path, name));
    await this.host.deleteSubvolume(path);
  }

  private async clear(): Promise<void> {
    await this.host.sweep(this.directory);
    for (const { name } of await this.host.subvolumes(this.path, 1))
      if (name.startsWith(WORK_PREFIX)) await this.discard(join(this.path, name));
  }
}
