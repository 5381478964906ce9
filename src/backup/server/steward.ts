import type { Context } from '../../base/context.js';
import { asError, describeError } from '../../base/errors.js';
import { Connections } from '../../hosts/connections.js';
import type { Pruned, ServedStore, ServeOptions, Steward } from '../../hosts/serve/options.js';
import { DEFAULT_JOB, DEFAULT_TARGET } from '../../plan/job.js';
import { Catalog } from '../../series/catalog.js';
import { BtrfsTarget } from '../../targets/btrfs-target.js';
import { pruneCatalog } from '../prune/store.js';
import { emptyReport } from '../run-report.js';
import { AppendOnlyGuard } from './append-only.js';

const MOST_PROBLEMS = 20;

export function makeSteward({ keepBackups: policy }: ServeOptions, context: Context): Steward {
  const connections = new Connections(context);
  const open = ({ label, directory }: ServedStore): BtrfsTarget => {
    const location = { kind: 'btrfs' as const, path: label };
    return Object.assign(new BtrfsTarget(connections.local, location, { ...DEFAULT_TARGET, location }, connections), {
      directory,
    });
  };
  const guard = new AppendOnlyGuard();

  const prune = async (store: ServedStore): Promise<Pruned> => {
    const report = emptyReport(false);
    const problems: string[] = [];
    try {
      const catalog = await Catalog.read(open(store), { depth: 2 }, context.log);
      if (policy) await pruneCatalog({ job: DEFAULT_JOB, context, report }, catalog, { policy, isServer: true });
    } catch (thrown) {
      context.log.error(describeError(asError(thrown)));
      problems.push(asError(thrown).message);
    }
    return {
      pruned: report.retention.filter(({ action, error }) => action === 'delete' && !error).length,
      problems: [...problems, ...report.errors.map(({ message }) => message)].slice(0, MOST_PROBLEMS),
    };
  };
  return {
    prune,
    review: (store, file, text) => guard.review(open(store), file, text),
    admit: (store, name, identity) => guard.admit(open(store), name, identity),
    closePush: (store) => guard.closePush(open(store)),
  };
}
