#!/usr/bin/env node
// This file must parse on any Node, so that an old one is told so before anything is done.
const [major, minor] = process.versions.node.split('.').map(Number);

if (major > 20 || (major === 20 && minor >= 3) || (major === 18 && minor >= 19)) {
  const { existsSync, readFileSync } = require('node:fs');
  const { join } = require('node:path');
  const { pathToFileURL } = require('node:url');
  const { Script } = require('node:vm');

  // See compile.js. On a Node that has no cache here, the code is simply compiled again.
  const filename = join(__dirname, '../dist/cli.js');
  const cache = join(__dirname, `../dist/cli-${process.arch}-${process.version}.cache`);
  const cachedData = existsSync(cache) ? readFileSync(cache) : undefined;
  const script = new Script(readFileSync(filename, 'utf8'), { filename, cachedData });
  script.runInThisContext()(require, pathToFileURL(filename).href);
} else {
  const message = `Node ${process.versions.node} is too old: snapferry needs 18.19 or a later 18, or Node 20.3 or later`;
  const hint = 'Install a newer Node, or use the single file snapferry-linux-x64, which needs none.';
  const error = { code: 'UNSUPPORTED', message, hint };
  if (process.argv.includes('--json')) console.log(JSON.stringify({ ok: false, exit_code: 1, error }));
  console.error(`error: ${message}\n  ${hint}`);
  process.exitCode = 1;
}
