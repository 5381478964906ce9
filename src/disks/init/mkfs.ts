import { usageError } from '../../base/errors.js';
import { startProgram } from '../../base/process.js';
import { plural, quote } from '../../base/text.js';
import { GIB } from '../../base/units.js';
import type { DiskSettings, Profile } from './settings.js';

export interface DiskLayout {
  data: Profile;
  metadata: Profile;
  mixed: boolean;
}

/** Below this, separate chunks for metadata waste much of the disk. */
const TINY_BYTES = GIB;
const LONGEST_LABEL = 254;
const LEAST_DEVICES: Partial<Record<Profile, number>> = {
  raid1: 2,
  raid1c3: 3,
  raid1c4: 4,
  raid10: 2,
  raid5: 2,
  raid6: 3,
};

/** Several devices mirror each other unless told otherwise, since this is a backup disk. */
export function chooseLayout(settings: DiskSettings, sizes: readonly number[]): DiskLayout {
  const several = sizes.length > 1;
  const mixed = settings.mixed ?? (Math.min(...sizes) < TINY_BYTES && settings.data === settings.metadata);
  const data = settings.data ?? (mixed ? settings.metadata : undefined) ?? (several ? 'raid1' : 'single');
  const metadata = settings.metadata ?? (mixed ? data : several ? 'raid1' : 'dup');
  if (mixed && data !== metadata) throw usageError('in mixed mode, data and metadata must have one profile');
  for (const profile of [data, metadata]) {
    const least = LEAST_DEVICES[profile] ?? 1;
    if (sizes.length < least)
      throw usageError(`the profile ${profile} needs ${least} devices, not ${plural(sizes.length, 'device')}`);
  }
  return { data, metadata, mixed };
}

async function featuresKnownTo(option: string): Promise<string[]> {
  const { stdout, stderr } = await startProgram('mkfs.btrfs', [option, 'list-all']).result;
  return [...`${stdout}\n${stderr}`.matchAll(/^([\w-]+) +- /gm)].map(([, name = '']) => name);
}

/** Before version 6.3, btrfs-progs takes some features only with -R. */
async function featureArguments(features: readonly string[]): Promise<string[]> {
  if (features.length === 0) return [];
  const [usual, runtime] = await Promise.all([featuresKnownTo('-O'), featuresKnownTo('-R')]);
  const chosen = { '-O': [] as string[], '-R': [] as string[] };
  for (const feature of features) {
    const name = feature.replace(/^\^/, '');
    if (!usual.includes(name) && !runtime.includes(name))
      throw usageError(
        `mkfs.btrfs has no feature ${quote(name)}`,
        `It has ${[...new Set([...usual, ...runtime])].join(', ')}.`,
      );
    chosen[usual.includes(name) ? '-O' : '-R'].push(feature);
  }
  return Object.entries(chosen).flatMap(([option, names]) => (names.length > 0 ? [option, names.join(',')] : []));
}

export async function mkfsArguments(settings: DiskSettings, { data, metadata, mixed }: DiskLayout): Promise<string[]> {
  const { label, checksum, features = [] } = settings;
  if (Buffer.byteLength(label) > LONGEST_LABEL || /\p{Cc}/u.test(label))
    throw usageError(`a label is one line of at most ${LONGEST_LABEL} bytes`);
  return [
    ...['--label', label, '--data', data, '--metadata', metadata],
    // Versions before 5.5 know no other checksum, nor the option.
    ...(checksum === 'crc32c' ? [] : ['--csum', checksum]),
    ...(mixed ? ['--mixed'] : []),
    ...(await featureArguments(features)),
  ];
}
