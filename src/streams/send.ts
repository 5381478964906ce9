import { lstatSync, openSync, rmSync } from 'node:fs';
import { isatty } from 'node:tty';
import { type Cleanup, withCleanup } from '../base/async.js';
import type { Context } from '../base/context.js';
import { asError, SnapferryError, usageError } from '../base/errors.js';
import { quote } from '../base/text.js';
import { closeLater, holdSubvolume } from '../hosts/local/descriptors.js';
import { explainSendFailure } from '../hosts/local/send-failure.js';
import { filesystemInfo, type SubvolumeInfo, subvolumeInfo } from '../native/subvolumes.js';
import { capabilities } from '../native/system.js';
import { type SendSpec, type StreamFormat, transferOrThrow } from '../native/transfer.js';

export interface SendOptions {
  snapshots: string[];
  parent?: string;
  cloneSources: string[];
  file?: string;
  omitEnd?: boolean;
  proto?: number;
  compressedData?: boolean;
  noData: boolean;
}

interface OpenSnapshot {
  path: string;
  fd: number;
  info: SubvolumeInfo;
}

function chooseFormat({ proto, compressedData = false }: SendOptions): StreamFormat {
  const highest = Math.min(capabilities().streamVersion, 2);
  const version = proto === 0 ? highest : (proto ?? (compressedData ? 2 : 1));
  if (version !== 1 && version !== 2)
    throw usageError(`there is no stream version ${version}; use 1, 2, or 0 for the highest`);
  if (compressedData && proto === 1) throw usageError('--compressed-data needs stream version 2');
  if (version > highest || (compressedData && version < 2)) {
    throw new SnapferryError('UNSUPPORTED', 'this kernel sends only stream version 1; version 2 needs Linux 6.0');
  }
  return { version, compressed: compressedData };
}

function openSnapshot(path: string, cleanup: Cleanup): OpenSnapshot {
  const fd = holdSubvolume(path, cleanup);
  const info = subvolumeInfo(fd);
  if (!info.readOnly) {
    throw new SnapferryError('SEND_FAILED', `${quote(path)} is not read-only`, {
      hint: 'Send a read-only snapshot of it.',
    });
  }
  return { path, fd, info };
}

/** Without -p, the clone source that is related to the snapshot and nearest to it in time serves as the parent. */
function nearestRelative({ info }: OpenSnapshot, sources: OpenSnapshot[]): OpenSnapshot | undefined {
  const distance = (other: OpenSnapshot): number => Math.abs(Number(other.info.ctransid - info.ctransid));
  return sources
    .filter((other) => other.info.id !== info.id && info.parentUuid !== null)
    .filter((other) => other.info.uuid === info.parentUuid || other.info.parentUuid === info.parentUuid)
    .sort((one, other) => distance(one) - distance(other))[0];
}

export function sendStreams(options: SendOptions, { log, signal }: Context): Promise<void> {
  return withCleanup(async (cleanup) => {
    const format = chooseFormat(options);
    if (options.file === undefined && isatty(1)) {
      throw usageError('a stream is not written to a terminal', 'Redirect it, or use -f FILE.');
    }
    const snapshots = options.snapshots.map((path) => openSnapshot(path, cleanup));
    const known = options.cloneSources.map((path) => openSnapshot(path, cleanup));
    const parent = options.parent === undefined ? undefined : openSnapshot(options.parent, cleanup);
    // Subvolume ids mean something else on another filesystem.
    const filesystems = new Set(
      [...snapshots, ...known, parent].flatMap((each) => (each ? filesystemInfo(each.fd)?.uuid : [])),
    );
    if (filesystems.size > 1) throw usageError('snapshots, parent and clone sources must be on one filesystem');

    const fd = options.file === undefined ? 1 : closeLater(openSync(options.file, 'w', 0o600), cleanup);
    for (const [index, snapshot] of snapshots.entries()) {
      log.info(`At subvol ${snapshot.path}`);
      const base = parent ?? nearestRelative(snapshot, known);
      log.debug(`stream version ${format.version}, ${base ? `parent ${base.path}` : 'no parent'}`);
      const cloneSources = known.map((source) => source.fd);
      const send: SendSpec = {
        ...format,
        snapshot: snapshot.fd,
        parent: base?.fd,
        cloneSources,
        noData: options.noData,
      };
      const joined = options.omitEnd === true;
      const sink = { fd, omitHeader: joined && index > 0, omitEnd: joined && index < snapshots.length - 1 };
      try {
        await transferOrThrow({ send }, [sink], { signal });
      } catch (thrown) {
        // Half a stream must not pass for a backup.
        if (options.file !== undefined && lstatSync(options.file).isFile()) rmSync(options.file);
        throw (await explainSendFailure(asError(thrown), send, signal)).within(snapshot.path);
      }
      // The receiver now has this one too.
      if (known.length > 0) known.push(snapshot);
    }
  });
}
