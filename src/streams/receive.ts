import { openSync, rmdirSync } from 'node:fs';
import { join } from 'node:path';
import { type Cleanup, withCleanup } from '../base/async.js';
import type { Context } from '../base/context.js';
import { failureOf, SnapferryError } from '../base/errors.js';
import { plural, quote } from '../base/text.js';
import { PRIVATE_FOLDER } from '../hosts/host.js';
import { closeLater, holdDirectory, holdPrivateFolder } from '../hosts/local/descriptors.js';
import { receiverFor } from '../hosts/local/legs.js';
import { filesystemInfo, sweepUnfinished } from '../native/subvolumes.js';
import { type SinkSpec, type SourceSpec, transfer, transferOrThrow } from '../native/transfer.js';

export interface InputOptions {
  file?: string;
  stopAtEnd?: boolean;
}

export interface ReceiveOptions extends InputOptions {
  directory: string;
  chroot?: boolean;
  mount?: string;
  maxErrors: number;
  forceDecompress?: boolean;
  skipXattr?: string[];
  quiet?: boolean;
  traceCommands: boolean;
}

function openInput({ file, stopAtEnd }: InputOptions, cleanup: Cleanup): SourceSpec {
  return { fd: file === undefined ? 0 : closeLater(openSync(file, 'r'), cleanup), stopAtEnd };
}

export async function dumpStreams(options: InputOptions, { signal }: Context): Promise<void> {
  const failure = await failureOf(() =>
    withCleanup((cleanup) => transferOrThrow(openInput(options, cleanup), [{ fd: 1, dump: true }], { signal })),
  );
  // A pager that was closed has seen enough.
  if (failure && failure.errno !== 'EPIPE') throw failure;
}

export function receiveStreams(options: ReceiveOptions, { log, signal }: Context): Promise<void> {
  return withCleanup(async (cleanup) => {
    const { directory } = options;
    const source = openInput(options, cleanup);
    const destination = holdDirectory(directory, cleanup);
    if (!filesystemInfo(destination)) throw new SnapferryError('NOT_BTRFS', `${quote(directory)} is not on btrfs`);
    // This succeeds only if the folder holds nothing: no state of a run, and no other receive.
    cleanup.add(() => failureOf(() => rmdirSync(join(directory, PRIVATE_FOLDER))));
    const staging = holdPrivateFolder(directory, cleanup);
    await sweepUnfinished(staging);
    await sweepUnfinished(destination);

    const sinks: SinkSpec[] = [
      {
        receive: {
          ...receiverFor(destination, staging),
          confined: options.chroot,
          mountRoot: options.mount === undefined ? undefined : holdDirectory(options.mount, cleanup),
          maxErrors: options.maxErrors,
          forceDecompress: options.forceDecompress,
          skippableXattrs: options.skipXattr,
          announce: !options.quiet,
        },
      },
    ];
    if (options.traceCommands) sinks.push({ fd: 2, dump: true });
    const result = await transfer(source, sinks, { signal });
    const [received] = result.sinks;
    if (received?.skippedXattrCount)
      log.warning(`left out ${plural(received.skippedXattrCount, 'xattr')} that the filesystem rejects`);
    const failure = received?.failure ?? result.sourceFailure;
    if (failure) throw failure.within(`cannot receive into ${quote(directory)}`);
  });
}
