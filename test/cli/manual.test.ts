import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { flatten, outline } from '../../src/cli/manual/outline.js';
import { buildProgram } from '../../src/cli/program.js';
import { scratch } from '../support/disk.js';
import { BIN, sh } from '../support/shell.js';

const program = buildProgram(undefined, []);
const commands = flatten(outline(program));

test("every command's --help has examples", () => {
  expect(commands.length).toBeGreaterThan(25);
  for (const { path } of commands) {
    const command = path.reduce((parent, name) => parent.commands.find((each) => each.name() === name), program);
    let help = '';
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
    expect(help, path.join(' ')).toMatch(/\nExamples:\n(.*\n)* .*snapferry /);
  }
});

test('each command has a man page that groff takes, with every option and example as it is typed', () => {
  const directory = scratch();
  sh`${BIN} man-pages ${directory}`;
  expect(readdirSync(directory)).toHaveLength(commands.length);
  for (const { path, options, examples } of commands) {
    const page = sh`groff -man -ww -Tutf8 -P-cbou -rLL=200n ${directory}/${['snapferry', ...path].join('-')}.1 2>&1`;
    expect(page).not.toMatch(/^troff:/m);
    for (const text of [...options.map(({ flags }) => flags.join(', ')), ...examples]) expect(page).toContain(text);
  }
});

const CASES = {
  'snapferry insp': 'inspect',
  'snapferry inspect logi': 'logical-resolve',
  'snapferry --num-b': '--num-backups',
  'snapferry some-file --num-b': '--num-backups',
  'snapferry install --timer w': 'weekly',
  'snapferry disk init --checksum xx': 'xxhash',
  'snapferry status --prom': '--prometheus',
  'snapferry completions f': 'fish',
  'snapferry status -c some': 'some-file',
  'snapferry inspect super some': 'some-file',
  'snapferry some': 'some-file',
};

// Types each line and a tab at a real prompt, where `snapferry` only prints its last argument.
const TYPIST = `import os, pty, re, sys
setup, shell, *lines = sys.argv[1:]
pid, terminal = pty.fork()
if pid == 0: os.execvp(shell.split()[0], shell.split())
def enter(text):
    os.write(terminal, text.encode() + b'\\n')
    seen = b''
    while not (found := re.search(rb'<<([^%]*?)>>', seen)): seen += os.read(terminal, 4096)
    return found[1].decode()
enter(setup + '; snapferry() { printf "<<%s>>" "\${@: -1}"; }; snapferry ready')
for line in lines: print(enter(line + '\\t'))`;

function installed(shell: string, name: string): string {
  const directory = scratch();
  sh`cd ${directory}; touch some-file; ${BIN} completions ${shell} > ${name}`;
  return directory;
}

test.each([
  ['bash', 'bash --norc', 'source ./_snapferry'],
  ['zsh', 'zsh -f', 'fpath=($PWD $fpath); autoload compinit; compinit -u -D'],
])('%s completes commands, options, choices and files', (shell, start, setup) => {
  const directory = installed(shell, '_snapferry');
  const completed = sh`cd ${directory}; HOME=$PWD TERM=vt100 timeout 30 /usr/bin/python3 -c ${TYPIST} ${setup} ${start} ${Object.keys(CASES)}`;
  expect(completed.split('\n')).toEqual(Object.values(CASES));
});

test('fish completes commands, options, choices and files', () => {
  const script = 'source snapferry.fish; for line in $argv; complete -C $line | head -1 | cut -f1; end';
  const completed = sh`cd ${installed('fish', 'snapferry.fish')}; HOME=$PWD/.home fish --no-config -c ${script} ${Object.keys(CASES)}`;
  expect(completed.split('\n')).toEqual(Object.values(CASES));
});
