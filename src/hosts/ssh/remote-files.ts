import { dirname, join } from 'node:path';
import { uniqueSuffix } from '../../base/files.js';
import { shellQuote as q } from '../../base/text.js';
import { readUntil } from '../../native/system.js';
import { type Place, PRIVATE_FOLDER } from '../host.js';
import { mountOf, parseFstab, unmountedAbove } from '../mount-table.js';
import { lockScript } from './lock-script.js';
import { READ_FILE } from './portable.js';
import type { RemoteLock } from './remote-locks.js';
import { MOUNTS_SCRIPT, parseMounts } from './remote-mounts.js';
import type { RemoteShell } from './remote-shell.js';

/** Plain files and folders on a host that has only a POSIX shell and its tools. Each call is one round trip. */
export class RemoteFiles {
  constructor(protected readonly shell: RemoteShell) {}

  /** All that a place is, apart from what btrfs would say. Unless the host `knowsMounts`, it is taken to have only one. */
  async locate(
    given: string,
  ): Promise<{ place: Place; existing: string; type: string | undefined; knowsMounts: boolean }> {
    const next = this.shell.nextSection;
    const script = `p=${q(given)}; rest=
      while [ ! -d "$p" ]; do rest=/\${p##*/}$rest; p=\${p%/*}; p=\${p:-/}; done
      cd -P "$p"; printf %s "$PWD"; ${next}; printf %s "$rest"; ${next}
      if [ -e ${q(given)} ]; then printf yes; fi; ${next}
      ${MOUNTS_SCRIPT}
      ${next}; if [ -f /etc/fstab ] && [ -r /etc/fstab ]; then cat /etc/fstab; fi`;
    const [existing = '/', rest = '', exists, mounted = '', fstab = ''] = await this.shell.run(
      `looking at ${given}`,
      script,
    );
    const path = join(existing, rest);
    const mounts = parseMounts(mounted, existing);
    const mount = mountOf(existing, mounts ?? []);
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
      unmountedAt:
        mounts &&
        unmountedAbove(
          path,
          parseFstab(fstab).map((entry) => entry.mountPoint),
          mounts,
        ),
    };
    return { place, existing, type: mount?.type, knowsMounts: mounts !== undefined };
  }

  async readFiles(paths: string[]): Promise<(string | undefined)[]> {
    if (paths.length === 0) return [];
    const reads = paths.map((path) => `read_file ${q(path)}`).join(`\n${this.shell.nextSection}\n`);
    const sections = await this.shell.run('reading files', `${READ_FILE}\n${reads}`);
    return sections.map((section) => (section.endsWith('+') ? section.slice(0, -1) : undefined));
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
    const flush = unflushed ? ':' : 'flush';
    const script = `mkdir -p ${folder}
      printf %s ${q(text)} > ${temporary} || { rm -f ${temporary}; exit 1; }
      ${flush} ${temporary}; mv -f ${temporary} ${q(path)}; ${flush} ${folder}`;
    await this.shell.run(`writing ${path}`, script);
  }

  async removeFiles(paths: string[], unflushed = false): Promise<void> {
    const removals = paths
      .map(q)
      .map((path) => `if [ -d ${path} ]; then quietly rmdir ${path} || :; else rm -f ${path}; fi`);
    const folder = q(dirname(paths[0] ?? ''));
    const flush = unflushed ? ':' : `[ ! -d ${folder} ] || quietly sync -f ${folder} || quietly sync || :`;
    if (paths.length > 0) await this.shell.run('removing files', [flush, ...removals].join('\n'));
  }

  /** `first` is a command to run beforehand. */
  async prepareFolder(directory: string, first = ':'): Promise<void> {
    await this.shell.run(
      `creating ${directory}`,
      `${first}; mkdir -p ${q(directory)}; mkdir -p -m 700 ${q(join(directory, PRIVATE_FOLDER))}`,
    );
  }

  /** A shell holds the lock until our end of its stdin closes. */
  async takeLock(path: string): Promise<RemoteLock | undefined> {
    const channel = await this.shell.open(`locking ${path}`, lockScript(path));
    if ((await readUntil(channel.output, '\n', 100)) === 'locked\n') {
      return { isHeld: () => channel.isAlive, release: async () => void (await channel.close()) };
    }
    const result = await channel.close();
    if (result.status !== 0) throw this.shell.connection.failure(`locking ${path}`, result);
    return undefined;
  }
}
