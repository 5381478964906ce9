import { existsSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { quote } from '../../base/text.js';
import { subvolumeInfo, UNFINISHED_PREFIX } from '../../native/subvolumes.js';
import { parseCheckpoint } from '../checkpoint.js';
import { PRIVATE_FOLDER } from '../host.js';
import { withDirectory } from '../local/descriptors.js';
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
  'hasChanged',
  'space',
  'estimate',
  'repairs',
  'flagged',
  'scrub',
  'statIn',
  'readFiles',
  'listFiles',
  'send',
];
const FILES_BESIDE_BACKUPS = ['info.xml', 'info.json', '.outstanding_transfers'];

const isPrivate = (path: string): boolean => basename(dirname(path)) === PRIVATE_FOLDER;
const isOurFile = (path: string): boolean =>
  isPrivate(path) ? path.endsWith('.json') : FILES_BESIDE_BACKUPS.includes(basename(path));
/** These describe a series. Every other file belongs to one backup. */
const isSeriesState = (path: string): boolean => /\.(source|target)\.json$|\/\.outstanding_transfers$/.test(path);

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

  checkRemove(path: string, pinned: string): void {
    if (this.options.appendOnly) throw forbidden(`remove ${quote(path)}: the server is append-only`);
    if (this.confined && !isOurFile(path) && !existsSync(`${pinned}/`) && existsSync(pinned))
      throw forbidden(`remove ${quote(path)}`);
  }

  checkLock(path: string): void {
    if (this.confined && !(isPrivate(path) && path.endsWith('.lock'))) throw forbidden(`lock ${quote(path)}`);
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
