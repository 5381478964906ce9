import { join, relative } from 'node:path';
import { isWithin } from '../../base/paths.js';
import { type FstabEntry, parseFstab } from '../../hosts/mount-table.js';
import { BOOT_PLACES, findByTag } from '../boot/tags.js';
import type { Volume } from '../boot/volumes.js';
import { fstabViews, selectedPath, type View } from '../btrfs/subvolumes.js';
import { Tree, textOf } from './tree.js';

/** The image apart from its filesystems. */
export interface RawDisk {
  /** What lies past the end reads as zeros. */
  read(offset: number, length: number): Buffer;
  /** The numbers of the partitions that are marked as bootable. */
  bootable: readonly number[];
}

/** The image as firmware and loaders see it. */
export class Disk {
  /** The configuration files that some loader has read. */
  readonly followed = new Set<string>();
  private readonly trees = new Map<string, Tree>();

  private constructor(
    readonly raw: RawDisk,
    /** By number. */
    readonly volumes: readonly Volume[],
    readonly system: Volume | undefined,
    readonly fstab: readonly FstabEntry[],
  ) {}

  /** `volumes` are in the order in which they lie, and in our images the root is the last. */
  static async open(volumes: readonly Volume[], raw: RawDisk): Promise<Disk> {
    const byNumber = [...volumes].sort((one, other) => one.number - other.number);
    for (const volume of [...volumes].reverse()) {
      const bytes = volume.content.type === 'vfat' ? undefined : await volume.files?.read('/etc/fstab');
      if (bytes) return new Disk(raw, byNumber, volume, parseFstab(textOf(bytes)));
    }
    return new Disk(raw, byNumber, undefined, []);
  }

  numbered(number: number): Volume | undefined {
    return this.volumes.find((volume) => volume.number === number);
  }

  private placeOf(volume: Volume): string | undefined {
    if (volume === this.system) return '/';
    return this.fstab.find(({ source }) => findByTag(source, [volume]))?.mountPoint;
  }

  /** Whether fstab mounts it as something other than the root or a boot partition. */
  holdsData(volume: Volume): boolean {
    const place = this.placeOf(volume);
    return place !== undefined && place !== '/' && !BOOT_PLACES.includes(place);
  }

  /** Which of its folders the system mounts where, the deepest first. */
  viewsOf(volume: Volume): View[] {
    const place = this.placeOf(volume);
    if (place === undefined) return [];
    if (!volume.btrfs) return [{ path: '/', place }];
    const { subvolumes, defaultId } = volume.btrfs;
    const options = this.fstab.find(({ mountPoint }) => mountPoint === place)?.options ?? [];
    return [
      { path: selectedPath(options, subvolumes, defaultId) ?? '/', place },
      ...fstabViews(this.fstab, volume, subvolumes, defaultId),
    ].sort((one, other) => other.path.length - one.path.length);
  }

  /** For btrfs it shows the default subvolume, unless another is given. */
  tree(volume: Volume, subvolume?: string): Tree | undefined {
    const { btrfs, number } = volume;
    const top = (btrfs && (subvolume ?? selectedPath([], btrfs.subvolumes, btrfs.defaultId))) ?? '/';
    const known = this.trees.get(`${number} ${top}`);
    if (known) return known;
    const files = btrfs ? btrfs.filesAt(top) : volume.files;
    if (!files) return undefined;
    const views = this.viewsOf(volume);
    const nameOf = (inside: string): string => {
      const path = join(top, inside);
      const view = views.find((each) => isWithin(path, each.path));
      return view ? join(view.place, relative(view.path, path)) : `partition ${number}:${path}`;
    };
    const tree = new Tree(volume, files, nameOf, this.followed);
    this.trees.set(`${number} ${top}`, tree);
    return tree;
  }
}
