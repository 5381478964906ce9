import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { usageError } from '../../base/errors.js';
import { plural } from '../../base/text.js';
import type { Outcome } from '../invocation.js';
import { COMPLETIONS, outline, writeManPages } from '../manual/index.js';
import { type Line, refusal } from './line.js';

const dataHome = (): string => process.env.XDG_DATA_HOME || join(homedir(), '.local/share');
const configHome = (): string => process.env.XDG_CONFIG_HOME || join(homedir(), '.config');

function completionPath(shell: keyof typeof COMPLETIONS, forAll: boolean): string {
  if (shell === 'bash') return join(forAll ? '/usr/share' : dataHome(), 'bash-completion/completions/snapferry');
  if (shell === 'fish') return join(forAll ? '/etc' : configHome(), 'fish/completions/snapferry.fish');
  return forAll ? '/usr/local/share/zsh/site-functions/_snapferry' : join(homedir(), '.zfunc/_snapferry');
}

export function installCompletions(line: Line): Outcome {
  line.expectOperands();
  const shell = line.take('--shell');
  if (shell !== 'bash' && shell !== 'zsh' && shell !== 'fish') throw usageError('--shell must be bash, zsh or fish');
  const path = completionPath(shell, line.has('--system'));
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, `${COMPLETIONS[shell](outline(line.program))}\n`);
  const next = shell === 'zsh' && !line.has('--system') ? '\nPut fpath+=(~/.zfunc) before compinit in ~/.zshrc.' : '';
  return { data: { path }, text: `Wrote ${path}${next}` };
}

export function installManPages(line: Line): Outcome {
  line.expectOperands();
  const prefix = line.take('--prefix') ?? (line.has('--system') ? '/usr/local' : undefined);
  const path = join(prefix === undefined ? dataHome() : join(prefix, 'share'), 'man/man1');
  return { data: { path }, text: `Wrote ${plural(writeManPages(line.program, path), 'page')} to ${path}` };
}

export function manPagesPath(): Outcome {
  // npm's package has them beside the bundle, and Debian's in the system's folder.
  const candidates = [fileURLToPath(new URL('man/snapferry.1', import.meta.url)), '/usr/share/man/man1/snapferry.1.gz'];
  const page = candidates.find((each) => existsSync(each));
  const path = page && dirname(page);
  if (path) return { data: { path }, text: path };
  throw refusal('this build comes without man pages', 'This writes them:', 'snapferry manpages install');
}
