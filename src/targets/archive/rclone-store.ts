import { closeSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { SnapferryError, unlessMissing } from '../../base/errors.js';
import { runtimeDirectory } from '../../base/files.js';
import { shortHash } from '../../base/paths.js';
import { type ProgramOptions, type ProgramResult, programFailure, startProgram } from '../../base/process.js';
import { type Lock, PRIVATE_FOLDER } from '../../hosts/host.js';
import type { LocalHost } from '../../hosts/local/local-host.js';
import { makePipe } from '../../native/system.js';
import { plainSpace, type SpaceInfo } from '../../plan/space.js';
import type { TargetSite } from '../target.js';
import type { FileLink, Store } from './store.js';

const DIRECTORY_NOT_FOUND = 3;
const TEMPORARY_ERROR = 5;

function requireSuccess(result: ProgramResult): string {
  if (result.status === 0) return result.stdout.toString();
  const failure = programFailure('rclone', result);
  const isLink =
    result.status === TEMPORARY_ERROR ||
    /connection (refused|reset)|no such host|timeout|broken pipe|unexpected EOF/.test(result.stderr);
  throw isLink ? new SnapferryError('LINK_LOST', failure.message) : failure;
}

/** Any storage that rclone is configured for. */
export class RcloneStore implements Store {
  constructor(
    private readonly remote: string,
    private readonly local: LocalHost,
    private readonly signal: AbortSignal,
  ) {}

  private pathOf(name: string): string {
    return /[:/]$/.test(this.remote) || name === '' ? this.remote + name : `${this.remote}/${name}`;
  }

  private start(flags: string[], operands: string[], options: ProgramOptions = {}): Promise<ProgramResult> {
    return startProgram('rclone', [...flags, '--quiet', '--', ...operands], { signal: this.signal, ...options }).result;
  }

  private async run(flags: string[], operands: string[], stdin?: string): Promise<string> {
    return requireSuccess(await this.start(flags, operands, { stdin }));
  }

  async site(): Promise<TargetSite> {
    const result = await this.start(['lsf', '--max-depth', '1'], [this.remote]);
    const exists = result.status !== DIRECTORY_NOT_FOUND && requireSuccess(result) !== undefined;
    return { exists, identity: undefined, path: undefined };
  }

  async prepare(): Promise<void> {
    await this.run(['mkdir'], [this.pathOf(PRIVATE_FOLDER)]);
  }

  /** Object stores have no locks, so this keeps apart only the runs of this machine. */
  tryLock(): Promise<Lock | undefined> {
    return this.local.tryLock(join(runtimeDirectory(), `rclone-${shortHash(this.remote)}.lock`));
  }

  async list(folder: string, start = ''): Promise<Map<string, number>> {
    const result = await this.start(['lsjson', '--files-only', '--no-modtime', '--no-mimetype'], [this.pathOf(folder)]);
    const files: { Name: string; Size: number }[] =
      result.status === DIRECTORY_NOT_FOUND ? [] : JSON.parse(requireSuccess(result));
    return new Map(files.filter(({ Name }) => Name.startsWith(start)).map(({ Name, Size }) => [Name, Size]));
  }

  async folders(): Promise<string[]> {
    const result = await this.start(['lsjson', '--dirs-only', '--no-modtime', '--no-mimetype'], [this.remote]);
    const found: { Name: string }[] = result.status === DIRECTORY_NOT_FOUND ? [] : JSON.parse(requireSuccess(result));
    return found.map(({ Name }) => Name);
  }

  /** One rclone for all of them, since each start takes a while. */
  async read(names: string[]): Promise<(string | undefined)[]> {
    if (names.length === 0) return [];
    const directory = mkdtempSync(join(tmpdir(), 'snapferry-'));
    try {
      const result = await this.start(['copy', '--files-from-raw', '-', '--no-traverse'], [this.remote, directory], {
        stdin: `${names.join('\n')}\n`,
      });
      if (result.status !== DIRECTORY_NOT_FOUND) requireSuccess(result);
      return names.map((name) => unlessMissing(() => readFileSync(join(directory, name), 'utf8')));
    } finally {
      rmSync(directory, { recursive: true, force: true });
    }
  }

  /** Some backends show a file while it is written, so what users see goes through the private folder. */
  async write(name: string, text: string): Promise<void> {
    const staged = name.includes('/') ? name : `${PRIVATE_FOLDER}/${name}.new`;
    await this.run(['rcat'], [this.pathOf(staged)], text);
    if (staged !== name) await this.move([[staged, name]]);
  }

  async move(moves: [string, string][]): Promise<void> {
    for (const names of moves)
      await this.run(
        ['moveto', '--ignore-times'],
        names.map((name) => this.pathOf(name)),
      );
  }

  async remove(names: string[]): Promise<void> {
    if (names.length > 0)
      await this.run(['delete', '--files-from-raw', '-', '--no-traverse'], [this.remote], `${names.join('\n')}\n`);
  }

  private link(command: 'rcat' | 'cat', name: string, signal: AbortSignal): FileLink {
    const pipe = makePipe(command === 'rcat' ? 'write' : 'read');
    const [fd, theirs] = command === 'rcat' ? [pipe.write, pipe.read] : [pipe.read, pipe.write];
    const result = this.start([command], [this.pathOf(name)], {
      signal,
      [command === 'rcat' ? 'stdin' : 'stdout']: theirs,
    });
    closeSync(theirs);
    const finish = async (): Promise<void> => {
      closeSync(fd);
      requireSuccess(await result);
    };
    return { fd, finish, abort: command === 'rcat' ? finish : () => finish().catch(() => {}) };
  }

  upload = async (name: string, signal: AbortSignal): Promise<FileLink> => this.link('rcat', name, signal);
  download = async (name: string, signal: AbortSignal): Promise<FileLink> => this.link('cat', name, signal);

  async space(): Promise<SpaceInfo | undefined> {
    const { total, free } = JSON.parse(await this.run(['about', '--json'], [this.remote]).catch(() => '{}'));
    return typeof free === 'number' ? plainSpace(total ?? free, free) : undefined;
  }
}
