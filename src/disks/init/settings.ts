export const PROFILES = ['single', 'dup', 'raid0', 'raid1', 'raid1c3', 'raid1c4', 'raid10', 'raid5', 'raid6'] as const;
export const CHECKSUMS = ['crc32c', 'xxhash', 'sha256', 'blake2'] as const;
export type Profile = (typeof PROFILES)[number];

export interface DiskSettings {
  label: string;
  checksum: (typeof CHECKSUMS)[number];
  /** Those left out follow from the number and size of the devices. */
  data?: Profile | undefined;
  metadata?: Profile | undefined;
  mixed?: boolean | undefined;
  /** As mkfs.btrfs names them; `^` in front turns one off. */
  features?: string[] | undefined;
}
