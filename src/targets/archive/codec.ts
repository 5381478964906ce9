import type { Context } from '../../base/context.js';
import { asError, SnapferryError, usageError } from '../../base/errors.js';
import { findProgram } from '../../base/process.js';
import { ARCHIVE_COMPRESSIONS, type ArchiveSettings } from '../../plan/job.js';
import { type Filter, filterBytes } from './filters.js';
import { gpgDecryptor } from './keys/gpg.js';
import { ageDecryptor } from './keys/identities.js';
import { type Encryption, encryptionTo } from './keys/recipients.js';

const COMPRESSORS: Record<ArchiveSettings['compress'], { ending: string; command: Filter['command'] } | undefined> = {
  zstd: { ending: 'zst', command: ['zstd', '-T0', '-q', '-c'] },
  gzip: { ending: 'gz', command: ['gzip', '-c'] },
  xz: { ending: 'xz', command: ['xz', '-T0', '-c'] },
  none: undefined,
};
const DECOMPRESSORS: Record<string, string> = {
  zst: 'zstd',
  gz: 'gzip',
  xz: 'xz',
  bz2: 'bzip2',
  bz3: 'bzip3',
  lz4: 'lz4',
  lzo: 'lzop',
};
const WITHOUT_CHECKS: Record<string, string> = { zstd: '--no-check', xz: '--ignore-check' };

export const isEncryptedText = (text: string): boolean => text.startsWith('-----BEGIN ');

export const encryptionOf = ({ encodings }: { encodings: readonly string[] }): string | undefined =>
  encodings.find((ending) => ending === 'age' || ending === 'gpg');

export const compressionOf = ({ encodings }: { encodings: readonly string[] }): ArchiveSettings['compress'] =>
  ARCHIVE_COMPRESSIONS.find((each) => COMPRESSORS[each]?.ending === encodings[0]) ?? 'none';

/** How parts are written. */
export interface Encoding {
  filters: Filter[];
  /** What the filters add to a file's name. */
  endings: string[];
  recipients: string[] | undefined;
}

/** Compression and encryption, both ways. */
export class Codec {
  constructor(
    readonly settings: ArchiveSettings,
    private readonly context: Context,
  ) {}

  private async encryption(): Promise<Encryption | undefined> {
    const { encrypt } = this.settings;
    try {
      return encrypt && (await encryptionTo(encrypt, this.context.signal));
    } catch (thrown) {
      throw asError(thrown).within('cannot encrypt, so nothing is written');
    }
  }

  /** Throws if a program is missing or a key is of no use. */
  async encoding(): Promise<Encoding> {
    const { compress, encrypt } = this.settings;
    const compressor = COMPRESSORS[compress];
    const program = compressor?.command[0];
    if (program && !findProgram(program))
      throw new SnapferryError('MISSING_PROGRAM', `the program ${program} is needed, and is not installed`);
    const encryption = await this.encryption();
    return {
      filters: [compressor ?? [], encryption?.filter ?? []].flat(),
      endings: [compressor?.ending ?? [], encrypt?.tool ?? []].flat(),
      recipients: encryption?.recipients,
    };
  }

  private async decoder(ending: string, salvage = false): Promise<Filter> {
    const { ageIdentities = [] } = this.settings;
    if (ending === 'gpg') return gpgDecryptor();
    if (ending === 'age' && ageIdentities.length === 0)
      throw usageError('the archive is encrypted with age', 'Name the file with its private key: --age-identity FILE.');
    if (ending === 'age') return ageDecryptor(ageIdentities, this.context);
    const program = Object.hasOwn(DECOMPRESSORS, ending) ? DECOMPRESSORS[ending] : undefined;
    const unchecked = salvage && program ? WITHOUT_CHECKS[program] : undefined;
    if (program) return { command: [program, '-d', '-c', ...(unchecked ? [unchecked] : [])] };
    throw new SnapferryError('UNSUPPORTED', `archives that end in .${ending} cannot be read`, {
      hint: 'Decode it by hand, and pipe it into `snapferry receive`.',
    });
  }

  /** There is at least one. For a `salvage`, wrong bytes are passed on: each command of the stream has its own checksum. */
  async decoders(encodings: readonly string[], salvage = false): Promise<Filter[]> {
    const filters = await Promise.all([...encodings].reverse().map((ending) => this.decoder(ending, salvage)));
    return filters.length > 0 ? filters : [{ command: ['cat'] }];
  }

  /** Without recipients, it stays as it is. */
  async encryptText(text: string): Promise<string> {
    const filter = (await this.encryption())?.filter;
    return filter ? String(await filterBytes({ ...filter, command: [...filter.command, '--armor'] }, text)) : text;
  }

  async decryptText(text: string): Promise<string> {
    if (!isEncryptedText(text)) return text;
    return String(await filterBytes(await this.decoder(text.startsWith('-----BEGIN AGE') ? 'age' : 'gpg'), text));
  }
}
