import { basename, dirname, join } from 'node:path';
import { withCleanup } from '../../base/async.js';
import { asError, failureOf } from '../../base/errors.js';
import { listSome, plural, quote, shellQuote } from '../../base/text.js';
import { holdSubvolume, withDirectory } from '../../hosts/local/descriptors.js';
import { defaultSubvolume, setDefaultSubvolume } from '../../native/image.js';
import { makeStandIn, moveOver } from '../../native/recovery.js';
import { nestedSubvolumes, subvolumeInfo, subvolumePath } from '../../native/subvolumes.js';
import { exchange, renameWithoutReplacing } from '../../native/system.js';
import { SeriesNames } from '../../plan/names.js';
import type { Destination } from './destination.js';
import { findLeftToDo, type Succession } from './left-to-do.js';
import type { Restoring } from './restoring.js';

/** What becomes of a subvolume that is replaced, and of those in it. Paths count from its root. */
export interface Replacement {
  /** The ids of those that a restored one takes the place of. */
  succeeded: Map<string, bigint>;
  /** Those that are in use and are not restored. */
  moving: string[];
  /** The kernel does not let a read-only one change its directory. */
  staying: string[];
}

export function planReplacement(path: string, restored: readonly string[]): Promise<Replacement> {
  return withDirectory(path, (root) => {
    const plan: Replacement = { succeeded: new Map([['.', subvolumeInfo(root).id]]), moving: [], staying: [] };
    const isRestored = new Set(restored);
    for (const [outer, outerId] of plan.succeeded) {
      for (const { name, id, readOnly } of nestedSubvolumes(root, outerId)) {
        const inner = join(outer, name);
        if (isRestored.has(inner)) plan.succeeded.set(inner, id);
        else (readOnly ? plan.staying : plan.moving).push(inner);
      }
    }
    return plan;
  });
}

/** Returns where the old one is now. */
async function swap(built: string, path: string): Promise<string> {
  const names = new SeriesNames(`${basename(path)}.replaced-`);
  for (const taken: string[] = []; ; ) {
    const aside = join(dirname(path), names.next(Date.now(), taken));
    try {
      renameWithoutReplacing(built, aside);
    } catch (thrown) {
      if (asError(thrown).errno !== 'EEXIST') throw thrown;
      taken.push(basename(aside));
      continue;
    }
    // Swapping from here means that the old subvolume is never in a folder that gets cleared.
    const failure = await failureOf(() => exchange(aside, path));
    if (!failure) return aside;
    renameWithoutReplacing(aside, built);
    throw failure.within(`cannot replace ${quote(path)}`);
  }
}

async function moveNested({ result, context }: Restoring, plan: Replacement, old: string, path: string): Promise<void> {
  await withCleanup(async (cleanup) => {
    const [from, to] = [holdSubvolume(old, cleanup), holdSubvolume(path, cleanup)];
    for (const inner of plan.moving) {
      const failure = await failureOf(() => {
        makeStandIn(to, inner);
        return moveOver(from, to, inner);
      });
      if (!failure) result.moved.push(inner);
      else {
        const command = `mv -T ${shellQuote(join(old, inner))} ${shellQuote(join(path, inner))}`;
        result.left_to_do.push(
          `the subvolume ${quote(inner)} has no backup, and is still in the old one (${failure.message}). Clear its way, and run: ${command}`,
        );
      }
    }
  });
  if (plan.staying.length > 0)
    context.log.info(
      `${plural(plan.staying.length, 'read-only subvolume')} stayed in ${old}: ${listSome(plan.staying.map(quote), 3)}`,
    );
}

async function passOnDefault({ result, context }: Restoring, path: string, successions: Succession[]): Promise<void> {
  await withDirectory(path, async (fd) => {
    const present = defaultSubvolume(fd);
    const heir = successions.find(({ oldId }) => oldId === present);
    if (!heir) return;
    const failure = await failureOf(() => setDefaultSubvolume(fd, heir.newId));
    const command = `btrfs subvolume set-default ${heir.newId} ${shellQuote(path)}`;
    if (failure) result.left_to_do.push(`the old subvolume is still the default (${failure.message}). Run: ${command}`);
    else context.log.info(`${heir.place} is now the default subvolume, as the old one was`);
  });
}

/** Puts `built` in the place of a subvolume, and does for it what the old one had. */
export async function replaceSubvolume(restoring: Restoring, built: string, destination: Destination): Promise<void> {
  const { result, warn } = restoring;
  const { path } = destination;
  const plan = await planReplacement(path, result.nested);
  const old = await swap(built, path);
  result.replaced = old;
  const successions: Succession[] = [];
  for (const [inner, oldId] of plan.succeeded) {
    await withDirectory(join(path, inner), (fd) => {
      const { id } = subvolumeInfo(fd);
      successions.push({ oldId, newId: id, place: `/${subvolumePath(fd, id)}` });
    });
  }
  await passOnDefault(restoring, path, successions);
  await moveNested(restoring, plan, old, path);
  result.left_to_do.push(...(await findLeftToDo(destination, old, successions)));
  for (const step of result.left_to_do) warn(step);
}
