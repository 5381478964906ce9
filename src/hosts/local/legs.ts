import { mkdirSync, rmdirSync } from 'node:fs';
import { basename, dirname, resolve } from 'node:path';
import { type Cleanup, cleanUpOnFailure } from '../../base/async.js';
import { failureOf, SnapferryError } from '../../base/errors.js';
import { FEATURES, requireKernel } from '../../native/kernel.js';
import { filesAt, gapAsBytes } from '../../native/salvage.js';
import { flush, sweepUnfinished } from '../../native/subvolumes.js';
import type { ReceiveSpec, SendSpec } from '../../native/transfer.js';
import type { SinkLeg, SourceLeg } from '../carry.js';
import type { ReceiveRequest, SendRequest, StreamRequest } from '../host.js';
import { holdLocated } from './all-subvolumes.js';
import { holdDirectory, holdPrivateFolder, holdSubvolume, isSubvolumeRoot } from './descriptors.js';
import { explainSendFailure } from './send-failure.js';
import { holdUnmapped } from './unmapped.js';

export function holdSend(request: StreamRequest, cleanup: Cleanup): SendSpec {
  const { snapshot, parent, format, healParent, damagedInParent } = request;
  const fd = holdSubvolume(snapshot, cleanup);
  return {
    ...format,
    healParent,
    damagedInParent: damagedInParent?.map(gapAsBytes),
    snapshot: fd,
    parent: parent === undefined ? undefined : holdLocated(parent, fd, cleanup),
  };
}

export function openLocalSource(request: SendRequest, signal: AbortSignal): Promise<SourceLeg> {
  return cleanUpOnFailure(async (cleanup) => {
    const { files, resume, verify, link } = request;
    const send = holdSend(request, cleanup);
    // These read the files, where the kernel's send reads the tree.
    if (verify || files !== undefined) send.snapshot = await holdUnmapped(send.snapshot, cleanup);
    const content = files === undefined ? { send } : { files: filesAt(send.snapshot, files) };
    return {
      spec: { ...content, resume, verify, bytesPerSecond: link.bytesPerSecond },
      finish: async (failure) => {
        const explained = failure && (await explainSendFailure(failure, send, signal));
        await cleanup.run();
        if (explained) throw explained;
      },
    };
  });
}

function threadsFromEnvironment(): number | undefined {
  const text = process.env.SNAPFERRY_THREADS ?? '';
  return /^\d{1,2}$/.test(text) ? Number(text) : undefined;
}

export function receiverFor(destination: number, staging: number): ReceiveSpec {
  return { destination, staging, threads: threadsFromEnvironment() };
}

async function holdDestination({ directory, name }: ReceiveRequest, cleanup: Cleanup): Promise<number> {
  if (!name.includes('/')) return holdDirectory(directory, cleanup);
  const folder = resolve(directory, dirname(name));
  mkdirSync(folder, { recursive: true });
  const fd = holdDirectory(folder, cleanup);
  // It is empty only if the backup did not arrive.
  if (!isSubvolumeRoot(fd)) cleanup.add(() => failureOf(() => rmdirSync(folder)));
  await sweepUnfinished(fd);
  return fd;
}

export function openLocalSink(request: ReceiveRequest, original: StreamRequest | undefined): Promise<SinkLeg> {
  return cleanUpOnFailure(async (cleanup) => {
    if (request.replace) requireKernel(FEATURES.repair);
    const staging = holdPrivateFolder(request.directory, cleanup);
    const sent = original && holdSend(original, cleanup);
    const receive: ReceiveSpec = {
      ...receiverFor(await holdDestination(request, cleanup), staging),
      name: basename(request.name),
      uuid: request.uuid,
      relatives: request.parents.map((name) => holdSubvolume(resolve(request.directory, name), cleanup)),
      original: sent?.snapshot,
      originalParent: sent?.parent,
      skippableXattrs: request.skipXattrs,
      qgroup: request.qgroup,
      checkpoints: request.checkpoints,
      resumeFrom: request.resumeFrom,
      verify: request.verify,
      replace: request.replace,
      moreFollow: request.moreFollow,
    };
    return receiveLeg(receive, cleanup);
  });
}

export function receiveLeg(receive: ReceiveSpec, cleanup?: Cleanup): SinkLeg {
  return {
    spec: { receive },
    finish: async ({ failure, published, skippedXattrCount, skippedXattrs }, sourceFailure) => {
      // What was discarded gives its space back only after a commit.
      if (published.length === 0) await failureOf(() => flush(receive.staging));
      await cleanup?.run();
      // An archive's checksum can fail after the last byte; the subvolume is then not to be trusted either.
      if (published.length > 0 && sourceFailure?.code !== 'DAMAGED') return { skippedXattrCount, skippedXattrs };
      throw failure ?? sourceFailure ?? new SnapferryError('STREAM_TRUNCATED', 'the stream held no subvolume');
    },
  };
}
