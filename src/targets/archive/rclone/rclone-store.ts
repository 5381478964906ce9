import { closeSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { asError, failureOf, SnapferryError, unlessMissing } from '../../../base/errors.js';
import { runtimeDirectory } from '../../../base/files.js';
import { shortHash } from '../../../base/paths.js';
import type { ProgramOptions } from '../../../base/process.js';
import { listSome, quote } from '../../../base/text.js';
import type { Lock } from '../../../hosts/host.js';
import type { LocalHost } from '../../../hosts/local/local-host.js';
import { makePipe } from '../../../native/system.js';
import { plainSpace, type SpaceInfo } from '../../../plan/space.js';
import type { TargetSite } from '../../target.js';
import type { FileLink, Store } from '../store.js';
import { RcloneCommand } from './command.js';
import { LocalCopies } from './copies.js';
import { lacksNetwork, mustThaw } from './failures.js';
import { defaultClassSettings, inDefaultClass, ONLY_ADDING } from './settings.js';

interface Listed {
  Path: string;
  Size: number;
  Hashes?: { md5?: string };
}

/** An rclone that fails closes its input before it says why. */
const OWN_END_MS = 1000;
const LIST = ['lsjson', '--no-modtime', '--no-mimetype'];
const NAMED = ['--files-from-raw', '-'];
const naming = (names: readonly string[]): ProgramOptions => ({ stdin: `${names.join('\n')}\n` });

const pathIn = (remote: string, name: string): string => (/[:/]$/.test(remote) ? remote + name : `${remote}/${name}`);

/** Any storage that rclone is configured for. */
export class RcloneStore implements Store {
  readonly writesInPlace = true;
  private readonly copies: LocalCopies;
  /** With a slash at its end, rclone does not ask whether it is a file, which takes the right to read. */
  private readonly root: string;
  private exists = false;
  private readRefusal: SnapferryError | undefined;

  constructor(
    private readonly remote: string,
    private readonly local: LocalHost,
    private readonly signal: AbortSignal,
    private readonly stallMs: number | undefined,
  ) {
    this.copies = new LocalCopies(remote);
    this.root = pathIn(remote, '');
  }

  private start(flags: string[], operands: string[], options: ProgramOptions = {}): RcloneCommand {
    return new RcloneCommand(flags, operands, { ...options, signal: options.signal ?? this.signal });
  }

  private async listed(flags: string[], directory: string, options?: ProgramOptions): Promise<Listed[]> {
    return JSON.parse((await this.start([...LIST, ...flags], [directory], options).output(this.stallMs)) ?? '[]');
  }

  async site(): Promise<TargetSite> {
    const look = (...flags: string[]): Promise<string | undefined> =>
      this.start(['lsf', '--max-depth', '1', ...flags], [this.root]).output(this.stallMs);
    // Without a network, rclone's own tries take minutes. A server that is only busy gets them all.
    const names = await look('--low-level-retries', '2').catch((thrown) => {
      const error = asError(thrown);
      return error.code === 'LINK_LOST' && !error.errno && !lacksNetwork(error) ? look() : Promise.reject(error);
    });
    this.exists = names !== undefined;
    return { exists: this.exists, identity: undefined, path: undefined };
  }

  /** A write makes the folders on its way, but no bucket. */
  async prepare(): Promise<void> {
    if (this.exists) return;
    const failure = await failureOf(() => this.start(['mkdir'], [this.root]).success(this.stallMs));
    // A key that may not make buckets can still write to one that is there.
    if (failure && failure.code !== 'FORBIDDEN') throw failure;
  }

  /** Object stores have no locks, so this keeps apart only the runs of this machine. */
  tryLock(): Promise<Lock | undefined> {
    return this.local.tryLock(join(runtimeDirectory(), `rclone-${shortHash(this.remote)}.lock`));
  }

  async list(folder: string, start = ''): Promise<Map<string, number>> {
    const files = await this.listed(['--files-only'], folder ? `${this.root}${folder}/` : this.root);
    const sizes = new Map(files.map(({ Path, Size }) => [Path, Size]));
    this.copies.keepOnly(folder, sizes);
    return start ? new Map([...sizes].filter(([name]) => name.startsWith(start))) : sizes;
  }

  folders = async (): Promise<string[]> => (await this.listed(['--dirs-only'], this.root)).map(({ Path }) => Path);

  /** One rclone for all of them, since each start takes a while. Some may come through despite a failure. */
  private async fetch(
    names: string[],
  ): Promise<{ texts: (string | undefined)[]; failure: SnapferryError | undefined }> {
    if (this.readRefusal) return { texts: [], failure: this.readRefusal };
    const directory = mkdtempSync(join(tmpdir(), 'snapferry-'));
    try {
      const copy = this.start(['copy', ...NAMED, '--no-traverse'], [this.root, directory], naming(names));
      const failure = await failureOf(() => copy.output(this.stallMs));
      return { texts: names.map((name) => unlessMissing(() => readFileSync(join(directory, name), 'utf8'))), failure };
    } finally {
      rmSync(directory, { recursive: true, force: true });
    }
  }

  private async fromCopies(names: string[], failure: SnapferryError): Promise<Map<string, string | undefined>> {
    const listed = await this.listed(['--recursive', '--files-only', '--hash', ...NAMED], this.root, naming(names));
    const texts = new Map(
      listed.map(({ Path, Size, Hashes }) => [Path, this.copies.matching(Path, Size, Hashes?.md5)]),
    );
    const lacking = [...texts].flatMap(([name, text]) => (text === undefined ? name : []));
    if (lacking.length === 0) return texts;
    if (failure.code === 'COLD_STORAGE') throw mustThaw(this.remote, lacking, failure);
    throw new SnapferryError(
      'FORBIDDEN',
      `the key for ${quote(`rclone:${this.remote}`)} may not read ${listSome(lacking.map(quote), 3)}, and this machine has no copy`,
      { hint: 'Let the key read the files that end in .json, or back up to a new folder.', cause: failure },
    );
  }

  async read(names: string[]): Promise<(string | undefined)[]> {
    if (names.length === 0) return [];
    const { texts, failure } = await this.fetch(names);
    if (failure && failure.code !== 'FORBIDDEN' && failure.code !== 'COLD_STORAGE') throw failure;
    for (const [index, text] of texts.entries()) if (text !== undefined) this.copies.keep(names[index] ?? '', text);
    if (!failure) return texts;
    const unread = names.filter((_name, index) => texts[index] === undefined);
    const copied = await this.fromCopies(unread, failure);
    if (failure.code === 'FORBIDDEN' && copied.size > 0 && unread.length === names.length) this.readRefusal = failure;
    return names.map((name, index) => texts[index] ?? copied.get(name));
  }

  /** On back ends without objects, a crash can leave the file cut short. */
  async write(name: string, text: string): Promise<void> {
    const env = { ...ONLY_ADDING, ...defaultClassSettings() };
    // Below the cutoff it goes in one request, and is listed with its MD5.
    const flags = ['rcat', '--streaming-upload-cutoff', `${Math.ceil(Buffer.byteLength(text) / 1024) + 1}K`];
    const path = pathIn(inDefaultClass(this.remote), name);
    await this.copies.keepThrough(name, text, () =>
      this.start(flags, [path], { stdin: text, env }).success(this.stallMs),
    );
  }

  async move(moves: [string, string][]): Promise<void> {
    for (const names of moves) {
      const paths = names.map((name) => this.root + name);
      await this.start(['moveto', '--ignore-times'], paths, { env: ONLY_ADDING }).success();
    }
  }

  async remove(names: string[]): Promise<void> {
    if (names.length > 0) await this.start(['delete', ...NAMED], [this.root], naming(names)).output(this.stallMs);
  }

  async upload(name: string, signal: AbortSignal): Promise<FileLink> {
    const pipe = makePipe('write');
    const command = this.start(['rcat'], [this.root + name], { signal, stdin: pipe.read, env: ONLY_ADDING });
    closeSync(pipe.read);
    const finish = async (): Promise<void> => {
      closeSync(pipe.write);
      const failure = await failureOf(() => command.success(this.stallMs));
      // rclone 1.60 reads the details of what it sent in chunks, whatever it is told. The size is checked later.
      if (failure && !(failure.code === 'FORBIDDEN' && (await this.list('', name)).has(name))) throw failure;
    };
    // At the end of its input, rclone would store what it has as if that were all.
    const abort = async (): Promise<void> => {
      const result = await command.stop(OWN_END_MS).finally(() => closeSync(pipe.write));
      if (result.status !== 0 && result.status < 128 && result.stderr) throw command.failureFor(result);
    };
    return { fd: pipe.write, finish, abort };
  }

  async download(name: string, signal: AbortSignal): Promise<FileLink> {
    const pipe = makePipe('read');
    const options = { ...naming([name]), signal, stdout: pipe.write };
    // Given a path that it may not read, rclone 1.60 takes it for an empty folder.
    const command = this.start(['cat', ...NAMED, '--no-traverse'], [this.root], options);
    closeSync(pipe.write);
    const finish = async (): Promise<void> => {
      closeSync(pipe.read);
      const result = await command.result();
      if (result.status === 0) return;
      // It may give its reason only for a path.
      const askAgain = (): Promise<void> =>
        this.start(['cat', '--count', '1'], [this.root + name]).success(this.stallMs);
      const failure = (result.stderr ? undefined : await failureOf(askAgain)) ?? command.failureFor(result);
      throw failure.code === 'COLD_STORAGE' ? mustThaw(this.remote, [name], failure) : failure;
    };
    const abort = async (): Promise<void> => {
      closeSync(pipe.read);
      await command.stop().catch(() => {});
    };
    return { fd: pipe.read, finish, abort };
  }

  /** A listing cannot tell: a thawed file keeps its class. So the first byte of each is asked for. */
  async requireThawed(names: string[]): Promise<void> {
    const command = this.start(['cat', '--count', '1', '--discard', ...NAMED], [this.root], naming(names));
    const failure = await failureOf(() => command.output(this.stallMs));
    if (failure?.code === 'COLD_STORAGE') throw mustThaw(this.remote, names, failure);
  }

  async space(): Promise<SpaceInfo | undefined> {
    const about = this.start(['about', '--json'], [this.root]).output(this.stallMs);
    const { total, free } = JSON.parse((await about.catch(() => undefined)) ?? '{}');
    return typeof free === 'number' ? plainSpace(total ?? free, free) : undefined;
  }
}
