import { asError, SnapferryError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import type { SourceLeg } from '../../hosts/carry.js';
import type { HostInfo, SendRequest, StreamRequest } from '../../hosts/host.js';
import { LocalHost } from '../../hosts/local/local-host.js';
import type { Repairs } from '../../native/transfer.js';
import type { StreamCost } from '../../plan/space.js';
import type { ArchiveTarget } from '../../targets/archive/archive-target.js';
import { asUnreadable } from '../../targets/archive/download.js';
import { costOfArchive } from '../../targets/archive/inventory/archive.js';
import type { Sender } from '../series.js';

/** Gives the streams that archives hold. A request names an archive, and can choose neither its parent nor its format. */
export class ArchiveSender implements Sender {
  constructor(private readonly target: ArchiveTarget) {}

  async info(): Promise<HostInfo> {
    const unable = { corrects: false, verifies: false, mends: false, compares: false };
    return { ...(await new LocalHost().info()), sendVersion: 2, ...unable };
  }

  async estimate({ snapshot: name }: StreamRequest): Promise<StreamCost> {
    return costOfArchive(this.target.archiveOf({ name }));
  }

  async repairs(): Promise<Repairs> {
    return { rootXattrs: [], setIdFiles: [], rootSeconds: 0, rootNanoseconds: 0, isOfParent: true };
  }

  async send({ snapshot: name, format, resume, link }: SendRequest, signal: AbortSignal): Promise<SourceLeg> {
    const version = this.target.archiveOf({ name }).manifest?.stream_version ?? 1;
    if (version > format.version)
      throw new SnapferryError(
        'UNSUPPORTED',
        `${quote(name)} is a stream of version ${version}, which the target cannot take`,
        {
          hint: 'Install snapferry there, or copy to a btrfs folder on this machine first.',
        },
      );
    const leg = await this.target.send({ name }, signal);
    return {
      spec: { ...leg.spec, resume, bytesPerSecond: link.bytesPerSecond },
      finish: (failure, abandoned) =>
        leg.finish(failure, abandoned).catch((thrown) => Promise.reject(asUnreadable(asError(thrown)))),
    };
  }
}
