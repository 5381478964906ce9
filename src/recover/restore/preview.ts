import { statfsSync } from 'node:fs';
import { join } from 'node:path';
import { withCleanup } from '../../base/async.js';
import { holdDirectory } from '../../hosts/local/descriptors.js';
import { checkSpace, plainSpace, type SpaceInfo, type StreamCost, sumCosts } from '../../plan/space.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { chainTo, costOf, type LocalCopy, NO_LOCAL_COPY, type Route, routeTo, streamOf } from '../route.js';
import { measureByShell, shellWithTar } from './copy-out.js';
import type { Located } from './locate.js';
import { localCopyFor } from './obtain.js';
import type { Restoring } from './restoring.js';

// What a restore would do, from the same choices and routes. Nothing is written.

async function spaceAt({ connections }: Restoring, folder: string): Promise<SpaceInfo> {
  const { blocks, bavail, bsize } = statfsSync(folder);
  return connections.local.space(folder, undefined).catch(() => plainSpace(blocks * bsize, bavail * bsize));
}

async function price(restoring: Restoring, cost: StreamCost, folder: string, replaced: string | null): Promise<void> {
  const { requiredBytes, effectiveAvailableBytes } = checkSpace(cost, await spaceAt(restoring, folder), 0);
  Object.assign(restoring.result, {
    stream_bytes: cost.streamBytes,
    required_bytes: requiredBytes,
    available_bytes: effectiveAvailableBytes,
    fits: requiredBytes <= effectiveAvailableBytes,
    would_replace: replaced,
  });
}

function routeFor({ catalog, request }: Restoring, { entry, series }: Located, has: LocalCopy): Route {
  return request.salvage && catalog.target.isChained
    ? chainTo(catalog, entry, has)
    : routeTo(catalog, entry, series, has);
}

/** The files one by one, where the store can give them so. */
async function costOfFiles(restoring: Restoring, { entry, subpath }: Located): Promise<StreamCost | undefined> {
  const { catalog, context } = restoring;
  const { target } = catalog;
  if (!(target instanceof BtrfsTarget)) return undefined;
  const { native, mends } = await target.host.info();
  if (native && mends)
    return target.host.estimate({ ...(await streamOf(target, entry)), files: subpath }, context.signal);
  const shell = await shellWithTar(restoring);
  const bytes = shell && (await measureByShell(shell, join(target.pathOf(entry.name), subpath), context.signal));
  return bytes === undefined ? undefined : { streamBytes: bytes, dataBytes: bytes, metadataBytes: 0, exact: false };
}

export async function previewFiles(restoring: Restoring, wanted: Located, folder: string): Promise<void> {
  const { catalog, context } = restoring;
  const cost =
    (await costOfFiles(restoring, wanted)) ??
    (await costOf(catalog, routeFor(restoring, wanted, NO_LOCAL_COPY), context.signal));
  await price(restoring, cost, folder, null);
}

export async function previewSubvolume(
  restoring: Restoring,
  pieces: readonly Located[],
  folder: string,
  replaced: string | null,
): Promise<void> {
  const { catalog, context, result } = restoring;
  const costs: StreamCost[] = [];
  for (const piece of pieces) {
    await withCleanup(async (cleanup) => {
      const route = routeFor(restoring, piece, localCopyFor(restoring, holdDirectory(folder, cleanup), cleanup));
      if (costs.length === 0) result.parent = route.base?.name ?? null;
      const ofFiles = piece.entry.lineage.readOnly ? undefined : await costOfFiles(restoring, piece);
      costs.push(ofFiles ?? (await costOf(catalog, route, context.signal)));
    });
  }
  await price(restoring, sumCosts(costs), folder, replaced);
}
