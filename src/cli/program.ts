import { Command } from 'commander';
import { VERSION } from '../base/version.js';
import { FLOOR, requireKernel } from '../native/kernel.js';
import { defineConfig } from './commands/config.js';
import { defineDiff } from './commands/diff.js';
import { defineEstimate } from './commands/estimate.js';
import { defineFind } from './commands/find.js';
import { defineImage } from './commands/image.js';
import { defineList } from './commands/list.js';
import { OPERATION_COMMANDS } from './commands/operations.js';
import { defineReceive } from './commands/receive.js';
import { defineRestore } from './commands/restore.js';
import { defineCopy, defineRun, type Task } from './commands/run.js';
import { defineSend } from './commands/send.js';
import { defineServe } from './commands/serve.js';
import { defineSweep } from './commands/sweep.js';
import { defineUnpin } from './commands/unpin.js';
import { defineVerify } from './commands/verify.js';
import { expandHomes } from './home-paths.js';
import type { Invocation } from './invocation.js';
import { HELP } from './manual/help.js';
import { withExamples } from './options.js';

const COMMANDS = [
  defineEstimate,
  defineList,
  defineFind,
  defineDiff,
  defineRestore,
  defineVerify,
  defineUnpin,
  defineSend,
  defineReceive,
  defineServe,
  defineConfig,
  defineImage,
  ...OPERATION_COMMANDS,
  defineSweep,
];

const FOR_ANY_KERNEL = ['doctor', 'config', 'uninstall', 'completions', 'man-pages'];

function checkKernelFor(command: Command): void {
  const outermost = command.parent?.parent ? command.parent : command;
  if (!FOR_ANY_KERNEL.includes(outermost.name())) requireKernel(FLOOR);
}

/** Each command does its work as it is parsed, except `run` and its variants, which only add to `tasks`. */
export function buildProgram(invocation: Invocation, tasks: Task[], onlyRun = false): Command {
  const program = new Command('snapferry')
    .description('Back up btrfs subvolumes by snapshot and send/receive.')
    .usage('[options] SOURCE [DEST...]\n       snapferry COMMAND [options] ...')
    .version(VERSION, '-V, --version')
    .enablePositionalOptions()
    .configureHelp(HELP)
    .exitOverride()
    .hook('preAction', (_program, command) => checkKernelFor(command))
    .hook('preAction', (_program, command) => expandHomes(command))
    // Errors are thrown, and printed in the one place that also knows about --json.
    .configureOutput({ outputError: () => {} });
  defineRun(program, tasks);
  if (!onlyRun) defineCopy(program, tasks);
  for (const define of onlyRun ? [] : COMMANDS) define(program, invocation);
  return withExamples(
    program,
    'snapferry /home /mnt/backup',
    'snapferry list /mnt/backup',
    'snapferry restore /mnt/backup /mnt/pool/home',
    'snapferry run --help',
  );
}
