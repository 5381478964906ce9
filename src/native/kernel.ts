// Which Linux each part needs. What has a fallback on older kernels is not here.
import { release } from 'node:os';
import { SnapferryError } from '../base/errors.js';

export interface KernelNeed {
  what: string;
  since: string;
  /** What the user can do on the kernel that they have. */
  instead: string;
}

/** For memfd_create, and RENAME_NOREPLACE on btrfs. TREE_SEARCH_V2 came with 3.16, and all else earlier. */
export const FLOOR: KernelNeed = {
  what: 'snapferry',
  since: '3.17',
  instead: 'Start a newer kernel, or run snapferry on another machine that reaches this one by ssh.',
};

// RENAME_EXCHANGE on btrfs.
const SWAPS_SINCE = '4.7';

export const FEATURES = {
  replace: {
    what: 'restore --replace',
    since: SWAPS_SINCE,
    instead: 'Restore to a new path, and swap the two subvolumes with mv.',
  },
  repair: {
    what: 'verify --repair of a backup on btrfs',
    since: SWAPS_SINCE,
    instead: 'Attach the disk to a machine with a newer kernel, and repair it there.',
  },
  // LOGICAL_INO_V2.
  wholeExtent: { what: 'inspect --ignore-offset', since: '4.15', instead: 'Use --length to look further.' },
} satisfies Record<string, KernelNeed>;

export const kernelIsAtLeast = (version: string): boolean =>
  release().localeCompare(version, 'en', { numeric: true }) >= 0;

export function kernelRefusal({ what, since, instead }: KernelNeed): SnapferryError | undefined {
  if (kernelIsAtLeast(since)) return undefined;
  const message = `Linux ${release()} is too old: ${what} needs Linux ${since} or later`;
  return new SnapferryError('UNSUPPORTED', message, { hint: instead });
}

export function requireKernel(need: KernelNeed): void {
  const refusal = kernelRefusal(need);
  if (refusal) throw refusal;
}

/** The refusal among what a snapferry on another machine printed. */
export const kernelRefusalIn = (printed: string): string | undefined =>
  /Linux \S+ is too old: snapferry needs Linux \S+ or later/.exec(printed)?.[0];
