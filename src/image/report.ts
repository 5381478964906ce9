import { partitionOf, placesOf } from './card.js';
import { imageBytes } from './layout.js';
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
  left_out: { patterns: string[]; mounts: { path: string; source: string; type: string }[]; subvolumes: string[] };
  rewritten?: string[];
  checks?: Check[];
  compressed?: { path: string; bytes: number } | undefined;
  seconds?: number;
}

export function describePlan(plan: ImagePlan, rootBytes: number, exact: boolean): ImageReport {
  const { card, layout, request } = plan;
  return {
    image: plan.path,
    action: plan.existing ? 'update' : 'create',
    dry_run: request.dryRun,
    disk: card.device,
    table: card.table.gpt ? 'gpt' : 'mbr',
    disk_id: layout.diskId,
    image_bytes: imageBytes(card, layout, rootBytes),
    exact,
    expand: request.expand,
    partitions: [...layout.others, { ...layout.root, length: rootBytes }].map(
      ({ number, offset, length, uuid, content }) => ({
        number,
        start_bytes: offset,
        size_bytes: length,
        filesystem: content.type,
        partuuid: uuid,
        uuid: content.uuid,
        label: content.label,
        mount_point: number === card.root.number ? '/' : placesOf(partitionOf(card, number), card)[0],
      }),
    ),
    left_out: {
      patterns: plan.patterns,
      mounts: card.otherMounts.map(({ place, source, type }) => ({ path: place, source, type })),
      subvolumes: plan.root.leftOutSubvolumes,
    },
  };
}
