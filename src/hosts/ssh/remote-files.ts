import { dirname, join } from 'node:path';
import { uniqueSuffix } from '../../base/files.js';
import { shellQuote as q } from '../../base/text.js';
import { readUntil } from '../../native/system.js';
import { type Place, PRIVATE_FOLDER } from '../host.js';
import { mountOf, parseFstab, parseMountInfo, unmountedAbove } from '../mount-table.js';
import type { RemoteLock } from './remote-locks.js';
import type { RemoteShell } from './remote-shell.js';

/** Plain files and folders on a host that has only a shell. Each call is one round trip. */
export class RemoteFiles {
  constructor(protected readonly shell: RemoteShell) {}

  /** All that a place is, apart from what btrfs would say. */
  async locate(given: string): Promise<{ place: Place; existing: string; type: string | undefined }> {
    const next = this.shell.nextSection;
    const script = `p=${q(given)}; rest=
      while [ ! -d "$p" ]; do rest=/\${p##*/}$rest; p=\${p%/*}; p=\${p:-/}; done
      cd -P "$p"; printf %s "$PWD"; ${next}; printf %s "$rest"; ${next}
      if [ -e ${q(given)} ]; then printf yes; fi; ${next}
      cat /proc/self/mountinfo; ${next}; cat /etc/fstab 2>/dev/null || :`;
    const [existing = '/', rest = '', exists, mountInfo = '', fstab = ''] = await this.shell.run(
      `looking at ${given}`,
      script,
    );
    const path = join(existing, rest);
    const mounts = parseMountInfo(mountInfo);
    const mount = mountOf(existing, mounts);
    const place: Place = {
      path,
      exists: exists === 'yes',
      parentExists: rest.lastIndexOf('/') <= 0,
      isDirectory: rest === '',
      filesystemUuid: undefined,
      subvolume: undefined,
      enclosingSubvolume: undefined,
      mountPoint: mount?.mountPoint ?? '/',
      isReadOnly: mount?.options.includes('ro'),
      unmountedAt: unmountedAbove(
        path,
        parseFstab(fstab).map((entry) => entry.mountPoint),
        mounts,
      ),
    };
    return { place, existing, type: mount?.type };
  }

  async readFiles(paths: string[]): Promise<(string | undefined)[]> {
    if (paths.length === 0) return [];
    const reads = paths.map((path) => `if [ -e ${q(path)} ]; then printf +; cat ${q(path)}; fi`);
    const sections = await this.shell.run('reading files', reads.join(`\n${this.shell.nextSection}\n`));
    return sections.map((section) => (section === '' ? undefined : section.slice(1)));
  }

  async listFiles(directory: string, onlyFolders = false): Promise<string[]> {
    const isWanted = onlyFolders ? '[ -d "$f" ]' : '[ -e "$f" ] || [ -L "$f" ]';
    const script = `[ -d ${q(directory)} ] || exit 0; cd ${q(directory)}
      for f in * .[!.]* ..?*; do if ${isWanted}; then printf %s/ "$f"; fi; done`;
    const [names = ''] = await this.shell.run(`listing ${directory}`, script);
    return names.split('/').filter(Boolean);
  }

  async writeFile(path: string, text: string, unflushed = false): Promise<void> {
    const folder = q(dirname(path));
    const temporary = q(`${dirname(path)}/.snapferry-writing-${uniqueSuffix()}`);
    const sync = unflushed ? ':' : 'sync';
    const script = `mkdir -p ${folder}
      printf %s ${q(text)} > ${temporary} || { rm -f ${temporary}; exit 1; }
      ${sync} ${temporary}; mv -f ${temporary} ${q(path)}; ${sync} ${folder}`;
    await this.shell.run(`writing ${path}`, script);
  }

  async removeFiles(paths: string[], unflushed = false): Promise<void> {
    const removals = paths
      .map(q)
      .map((path) => `if [ -d ${path} ]; then rmdir ${path} 2>/dev/null || :; else rm -f ${path}; fi`);
    const flush = unflushed ? ':' : `sync -f ${q(dirname(paths[0] ?? ''))} 2>/dev/null || :`;
    if (paths.length > 0) await this.shell.run('removing files', [flush, ...removals].join('\n'));
  }

  /** `first` is a command to run beforehand. */
  async prepareFolder(directory: string, first = ':'): Promise<void> {
    await this.shell.run(
      `creating ${directory}`,
      `${first}; mkdir -p ${q(directory)}; mkdir -p -m 700 ${q(join(directory, PRIVATE_FOLDER))}`,
    );
  }

  /** A shell holds the lock until our end of its stdin closes. Without flock(1), a symlink to its pid stands in. */
  async takeLock(path: string): Promise<RemoteLock | undefined> {
    const script = `l=${q(path)}
      if command -v flock >/dev/null; then exec 9>>"$l"; flock -n 9 || exit 0
      else l=$l.pid
        if [ -L "$l" ] && [ ! -d "/proc/$(readlink "$l")" ]; then rm -f "$l"; fi
        ln -s $$ "$l" 2>/dev/null || exit 0; trap 'rm -f "$l"' EXIT
      fi
      echo locked; read -r line || :`;
    const channel = await this.shell.open(`locking ${path}`, script);
    if ((await readUntil(channel.output, '\n', 100)) === 'locked\n') {
      return { isHeld: () => channel.isAlive, release: async () => void (await channel.close()) };
    }
    const result = await channel.close();
    if (result.status !== 0) throw this.shell.connection.failure(`locking ${path}`, result);
    return undefined;
  }
}
