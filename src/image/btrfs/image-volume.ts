import { mkdirSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { type Cleanup, withCleanup } from '../../base/async.js';
import { holdDirectory, holdPrivateFolder, withDirectory } from '../../hosts/local/descriptors.js';
import { receiverFor } from '../../hosts/local/legs.js';
import { explainSendFailure } from '../../hosts/local/send-failure.js';
import type { TaskOptions } from '../../native/addon.js';
import {
  defaultSubvolume,
  mirrorTree,
  placeSnapshot,
  type SourceTree,
  setDefaultSubvolume,
} from '../../native/image.js';
import * as btrfs from '../../native/subvolumes.js';
import { TOP_LEVEL_ID } from '../../native/subvolumes.js';
import { type SendSpec, transfer } from '../../native/transfer.js';
import { pathOf } from '../mounts.js';
import { listSubvolumes, STORE, type Subvolume } from './subvolumes.js';

/** The mounted filesystem of an image. Streams arrive as read-only bases, and the system runs from their snapshots. */
export class ImageVolume {
  private readonly storePath: string;
  private readonly store: number;
  private readonly staging: number;

  constructor(
    readonly top: number,
    cleanup: Cleanup,
  ) {
    this.storePath = `${pathOf(top)}/${STORE}`;
    mkdirSync(this.storePath, { recursive: true, mode: 0o700 });
    this.store = holdDirectory(this.storePath, cleanup);
    this.staging = holdPrivateFolder(this.storePath, cleanup);
  }

  bases(): btrfs.NamedSubvolume[] {
    return btrfs.subvolumesIn(this.store);
  }

  /** Deletes every subvolume but the bases in `kept`. */
  async clear(kept: readonly string[]): Promise<void> {
    if (defaultSubvolume(this.top) !== TOP_LEVEL_ID) await setDefaultSubvolume(this.top, TOP_LEVEL_ID);
    const subvolumes = listSubvolumes(this.top).slice(1);
    for (const { path, readOnly } of subvolumes) if (readOnly) await this.setReadOnly(path, false);
    for (const { path } of subvolumes.reverse())
      await withDirectory(pathOf(this.top) + dirname(path), (fd) => btrfs.deleteSubvolume(fd, basename(path)));
    await this.dropBasesExcept(kept);
  }

  async dropBasesExcept(kept: readonly string[]): Promise<void> {
    for (const fd of [this.store, this.staging]) {
      for (const { name } of btrfs.subvolumesIn(fd)) if (!kept.includes(name)) await btrfs.deleteSubvolume(fd, name);
    }
  }

  receive(
    send: SendSpec,
    name: string,
    parentName: string | undefined,
    options: TaskOptions & { signal: AbortSignal },
  ): Promise<void> {
    return withCleanup(async (cleanup) => {
      const relatives = parentName ? [holdDirectory(`${this.storePath}/${parentName}`, cleanup)] : [];
      const receive = {
        ...receiverFor(this.store, this.staging),
        name,
        relatives,
        original: send.snapshot,
        originalParent: send.parent,
      };
      const { sinks, sourceFailure } = await transfer({ send }, [{ receive }], options);
      const failure =
        sinks[0]?.failure ?? (sourceFailure && (await explainSendFailure(sourceFailure, send, options.signal)));
      if (failure) throw failure;
    });
  }

  /** The top-level subvolume cannot be replaced, so its files are made equal to a tree's, sharing their data. */
  fillTopLevel(tree: SourceTree | string, signal: AbortSignal): Promise<void> {
    return withCleanup((cleanup) => {
      const source =
        typeof tree === 'string'
          ? { source: holdDirectory(`${this.storePath}/${tree}`, cleanup), places: [], patterns: [] }
          : tree;
      return mirrorTree({ ...source, target: this.top, kept: [STORE], clone: true }, { signal });
    });
  }

  /** Returns the new subvolume's id. */
  place(base: string, { path }: Subvolume): Promise<bigint> {
    return withCleanup(async (cleanup) => {
      const folder = pathOf(this.top) + dirname(path);
      // A subvolume that the system mounts stays even if its folder is excluded.
      mkdirSync(folder, { recursive: true });
      await placeSnapshot(
        holdDirectory(`${this.storePath}/${base}`, cleanup),
        holdDirectory(folder, cleanup),
        basename(path),
      );
      return btrfs.subvolumeInfo(holdDirectory(pathOf(this.top) + path, cleanup)).id;
    });
  }

  setReadOnly(path: string, readOnly: boolean): Promise<void> {
    return withDirectory(pathOf(this.top) + path, (fd) => btrfs.setReadOnly(fd, readOnly));
  }
}
