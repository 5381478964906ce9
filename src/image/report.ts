import { partitionOf, placesOf } from './card.js';
import { bytesOnMount, type LeftOut } from './contents/left-out.js';
import { imageBytes, type Layout, partitionsOf } from './layout.js';
import type { ImagePlan } from './plan.js';

export interface Check {
  what: string;
  /** A warning is about something that the image does not need in order to boot. */
  status: 'ok' | 'warning' | 'failed';
  detail?: string | undefined;
}

export interface PartitionReport {
  number: number;
  start_bytes: number;
  size_bytes: number;
  filesystem: string;
  partuuid: string;
  uuid: string | undefined;
  label: string | undefined;
  mount_point: string | undefined;
}

export interface ImageReport {
  image: string;
  action: 'create' | 'update';
  dry_run: boolean;
  disk: string;
  table: 'mbr' | 'gpt';
  disk_id: string;
  image_bytes: number;
  /** False only in the forecast for a btrfs root. */
  exact: boolean;
  expand: boolean;
  partitions: PartitionReport[];
  /** Only if a btrfs root keeps the card's UUID: why it does. */
  uuid_kept_because?: string | undefined;
  left_out: {
    patterns: readonly string[];
    /** What those patterns match, if it holds data. The largest comes first. */
    data: LeftOut[];
    mounts: { path: string; source: string; type: string; bytes: number | undefined }[];
    subvolumes: string[];
  };
  rewritten?: string[];
  checks?: Check[];
  compressed?: { path: string; bytes: number } | undefined;
  seconds?: number;
}

export function describePlan(plan: ImagePlan, layout: Layout, exact: boolean): ImageReport {
  const { card, request } = plan;
  return {
    image: plan.path,
    action: plan.existing ? 'update' : 'create',
    dry_run: request.dryRun,
    disk: card.device,
    table: card.table.gpt ? 'gpt' : 'mbr',
    disk_id: layout.diskId,
    image_bytes: imageBytes(card, layout),
    exact,
    expand: request.expand,
    partitions: partitionsOf(layout).map(({ number, offset, length, uuid, content }) => ({
      number,
      start_bytes: offset,
      size_bytes: length,
      filesystem: content.type,
      partuuid: uuid,
      uuid: content.uuid,
      label: content.label,
      mount_point: number === card.root.number ? '/' : placesOf(partitionOf(card, number), card)[0],
    })),
    uuid_kept_because: plan.rootUuid.reason,
    left_out: {
      patterns: plan.patterns,
      data: [...plan.leftOut].sort((one, other) => other.bytes - one.bytes || one.path.localeCompare(other.path)),
      mounts: card.otherMounts.map((mount) => ({
        path: mount.place,
        source: mount.source,
        type: mount.type,
        bytes: bytesOnMount(mount),
      })),
      subvolumes: plan.root.leftOutSubvolumes,
    },
  };
}
