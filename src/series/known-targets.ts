import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Logger } from '../base/context.js';
import { failureOf } from '../base/errors.js';
import { shortHash, stateDirectory } from '../base/paths.js';
import { readState, type StateFormat, stateText } from '../base/state-file.js';
import { LocalHost } from '../hosts/local/local-host.js';

/** What this machine knows of a target, whichever source wrote to it. It outlasts a series' state. */
export interface KnownTarget {
  target: string;
  /** The identities of its enrolled disks. */
  disks: string[];
  /** Where its disk was last mounted. */
  mountPoint?: string | undefined;
}

const FORMAT: StateFormat<KnownTarget> = {
  version: 1,
  isValid: (data): data is Record<string, unknown> & KnownTarget =>
    Array.isArray(data.disks) && typeof (data.mountPoint ?? '') === 'string',
};

const pathFor = (target: string): string => join(stateDirectory(), 'targets', `${shortHash(target)}.json`);

// Each series' own state guards its targets too, so a run goes on where this cannot be read or written.

export function readKnownTarget(target: string, log: Logger): KnownTarget {
  try {
    const known = readState(FORMAT, readFileSync(pathFor(target), 'utf8'), pathFor(target), log);
    if (known?.target === target) return known;
  } catch {}
  return { target, disks: [] };
}

export async function updateKnownTarget(
  target: string,
  change: (known: KnownTarget) => Partial<KnownTarget>,
  log: Logger,
): Promise<void> {
  const known = readKnownTarget(target, log);
  const text = stateText(FORMAT, { ...known, ...change(known) });
  if (text === stateText(FORMAT, known)) return;
  const failure = await failureOf(() => new LocalHost().writeFile(pathFor(target), text));
  if (failure) log.debug(`cannot remember the disks of ${target}: ${failure.message}`);
}
