import { dirname, join } from 'node:path';
import { type Host, type Place, PRIVATE_FOLDER } from '../hosts/host.js';
import type { Lineage } from '../plan/identity.js';

/** A restore keeps the copy that it received beside the new subvolume, under this prefix. */
export const RESTORE_BASE_PREFIX = 'restored-';

/** A read-only subvolume that a source was made from. A target that has it can take the first backup as an incremental. */
export interface RestoreBase {
  path: string;
  lineage: Lineage;
}

/** Those beside a subvolume, by UUID. Its nested subvolumes have theirs in the same place. */
export async function findRestoreBases(host: Host, live: Place | undefined): Promise<Map<string, RestoreBase>> {
  if (!live?.subvolume?.parentUuid) return new Map();
  const folder = join(dirname(live.path), PRIVATE_FOLDER);
  // They only save a full send, so not being allowed to look is no failure.
  const beside = await host.subvolumes(folder, 1).catch(() => []);
  return new Map(
    beside
      .filter(({ name }) => name.startsWith(RESTORE_BASE_PREFIX))
      .map((lineage) => [lineage.uuid ?? '', { path: join(folder, lineage.name), lineage }]),
  );
}

export async function dropRestoreBase(host: Host, { path }: RestoreBase): Promise<void> {
  await host.deleteSubvolume(path);
  await host.removeFiles([dirname(path)]);
}
