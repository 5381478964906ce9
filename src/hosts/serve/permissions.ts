import { closeSync, existsSync, realpathSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { quote } from '../../base/text.js';
import { openByUuid } from '../../native/recovery.js';
import { subvolumeInfo, UNFINISHED_PREFIX } from '../../native/subvolumes.js';
import { parseRecordFile } from '../../plan/stamp.js';
import { parseCheckpoint } from '../checkpoint.js';
import { OUTSTANDING_FILE, PRIVATE_FOLDER, SIDE_FILES } from '../host.js';
import { withDirectory } from '../local/descriptors.js';
import { LocalHost } from '../local/local-host.js';
import { forbidden } from './confinement.js';
import type { OperationName } from './protocol.js';

export interface ServeOptions {
  root?: string | undefined;
  appendOnly?: boolean | undefined;
  readOnly?: boolean | undefined;
}

const READING: readonly OperationName[] = [
  'info',
  'probe',
  'subvolumes',
  'nested',
  'allSubvolumes',
  'hasChanged',
  'space',
  'estimate',
  'repairs',
  'flagged',
  'scrub',
  'statIn',
  'examine',
  'search',
  'readFiles',
  'listFiles',
  'send',
];
const FILES_BESIDE_BACKUPS = [...SIDE_FILES, OUTSTANDING_FILE];

const isPrivate = (path: string): boolean => basename(dirname(path)) === PRIVATE_FOLDER;
const isOurFile = (path: string): boolean =>
  isPrivate(path) ? path.endsWith('.json') : FILES_BESIDE_BACKUPS.includes(basename(path));
/** These describe a series. Every other file belongs to one backup. */
const isSeriesState = (path: string): boolean => /\.(source|target)\.json$|\/\.outstanding_transfers$/.test(path);

async function holdsBackupOf(host: LocalHost, folder: string, identity: string): Promise<boolean> {
  // Looking a UUID up is far cheaper than a listing, and nearly always finds nothing.
  const anywhere = await withDirectory(folder, (fd) => openByUuid(fd, identity)).catch(() => []);
  for (const fd of anywhere) closeSync(fd);
  const backups = anywhere.length > 0 ? await host.subvolumes(realpathSync.native(folder), 2) : [];
  return backups.some(({ receivedUuid }) => receivedUuid === identity);
}

/** What a confined client may do with the paths that it can reach. `pinned` is the same path as the gate gave it. */
export class Permissions {
  private readonly confined: boolean;

  constructor(private readonly options: ServeOptions) {
    this.confined = options.root !== undefined;
  }

  checkOperation(op: OperationName): void {
    if (this.options.readOnly && !READING.includes(op))
      throw forbidden(`make the request ${op}: the server is read-only`);
  }

  checkWrite(path: string, pinned: string): void {
    if (this.confined && !isOurFile(path)) throw forbidden(`write ${quote(path)}`);
    if (this.options.appendOnly && !isSeriesState(path) && existsSync(pinned))
      throw forbidden(`replace ${quote(path)}: the server is append-only`);
  }

  /** A second record for a snapshot, or a first one for a backup that is there already, would change an earlier backup. */
  async checkRecord(path: string, pinned: string): Promise<void> {
    const identity = this.options.appendOnly && isPrivate(path) && parseRecordFile(basename(path))?.identity;
    if (!identity) return;
    const host = new LocalHost();
    const files = await host.listFiles(dirname(pinned));
    const isRecorded = files.some((file) => file.includes(identity) && parseRecordFile(file) !== undefined);
    if (isRecorded || (files.length > 0 && (await holdsBackupOf(host, `${dirname(pinned)}/..`, identity))))
      throw forbidden(`add ${quote(path)} to an earlier backup: the server is append-only`);
  }

  checkRemove(path: string, pinned: string): void {
    if (this.options.appendOnly) throw forbidden(`remove ${quote(path)}: the server is append-only`);
    if (this.confined && !isOurFile(path) && !existsSync(`${pinned}/`) && existsSync(pinned))
      throw forbidden(`remove ${quote(path)}`);
  }

  checkLock(path: string): void {
    if (this.confined && !(isPrivate(path) && path.endsWith('.lock'))) throw forbidden(`lock ${quote(path)}`);
  }

  /** A client can change a subvolume that it is sending from a second session, and so swap a file for a device. */
  async checkOpening(path: string, pinned: string): Promise<void> {
    if (this.confined && !(await withDirectory(pinned, subvolumeInfo)).readOnly)
      throw forbidden(`open the files of the writable subvolume ${quote(path)}`);
  }

  async checkDelete(path: string, pinned: string): Promise<void> {
    const isScratch =
      basename(path).startsWith(UNFINISHED_PREFIX) ||
      (isPrivate(path) && parseCheckpoint(basename(path)) !== undefined);
    if (this.options.appendOnly && !isScratch) throw forbidden(`delete ${quote(path)}: the server is append-only`);
    if (this.confined && !(await withDirectory(pinned, subvolumeInfo)).readOnly)
      throw forbidden(`delete the writable subvolume ${quote(path)}`);
  }
}
