import { dirname, join } from 'node:path';
import type { Cleanup } from '../../base/async.js';
import { uniqueSuffix } from '../../base/files.js';
import { PRIVATE_FOLDER } from '../../hosts/host.js';
import { holdDirectory } from '../../hosts/local/descriptors.js';
import { ownCommand } from '../../native/loading/installation.js';
import { UNFINISHED_PREFIX } from '../../native/subvolumes.js';
import { tryLock } from '../../native/system.js';
import type { SeriesRun } from '../series-run.js';

/** Each job's first temporary snapshot in each directory. Its lock also covers those named after it. */
const leaders = new WeakMap<Cleanup, Map<string, string>>();

/** Starts a shell that sweeps `directory` if this process dies before it says that all is well. */
async function sweepIfKilled(directory: string, { cleanup }: SeriesRun): Promise<void> {
  const { spawn } = await import('node:child_process');
  const sweep = [...ownCommand(), 'sweep', directory];
  const watcher = spawn('/bin/sh', ['-c', 'read -r done || exec "$@"', 'sh', ...sweep], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  // Without the watcher, the next run sweeps.
  for (const emitter of [watcher, watcher.stdin]) emitter.on('error', () => {});
  cleanup.add(() => watcher.stdin.end('\n'));
}

/** Where the next run sweeps, if that exists and can be written to. Else the nearest folder above that of the snapshots. */
async function placeFor({ series }: SeriesRun): Promise<string> {
  const { host, folder, source, nestedIn } = series;
  const inFolder = await host.probe(join(folder, PRIVATE_FOLDER));
  if (inFolder.parentExists) return inFolder.exists ? inFolder.path : dirname(inFolder.path);
  let place = nestedIn ? await host.probe(source.path.slice(0, -nestedIn.path.length - 1) || '/') : source;
  if (place.subvolume?.readOnly === false) return place.path;
  for (place = await host.probe(dirname(folder)); !place.exists; ) place = await host.probe(dirname(place.path));
  return place.path;
}

/** Has `make` take a read-only snapshot that lasts until the job ends. It makes no folder, so a dry run leaves no trace. */
export async function temporarySnapshot<Made>(run: SeriesRun, make: (path: string) => Promise<Made>): Promise<Made> {
  const { host } = run.series;
  const directory = await placeFor(run);
  const known = leaders.get(run.cleanup) ?? new Map<string, string>();
  const leader = known.get(directory);
  const path = leader ? `${leader}+${uniqueSuffix()}` : join(directory, UNFINISHED_PREFIX + uniqueSuffix());
  const leads = !leader && host === run.connections.local;
  if (leads) await sweepIfKilled(directory, run);
  const made = await make(path);
  if (leads) {
    leaders.set(run.cleanup, known.set(directory, path));
    // Deleting comes before the lock is let go, so no sweep gets in between.
    tryLock(holdDirectory(path, run.cleanup));
  }
  run.cleanup.add(() => host.deleteSubvolume(path));
  return made;
}
