import type { Command } from 'commander';
import { LocalHost } from '../../hosts/local/local-host.js';

/** Not for users: a dry run's watcher calls this if the run is killed. */
export function defineSweep(program: Command): void {
  program
    .command('sweep', { hidden: true })
    .argument('<directory>')
    .action((directory: string) => new LocalHost().sweep(directory));
}
