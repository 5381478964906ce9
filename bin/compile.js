#!/usr/bin/env node
// Saves V8's code for the command line, for the Node that runs this. A run with little to do is mostly start-up.
const { closeSync, fsyncSync, openSync, readFileSync, renameSync, writeFileSync } = require('node:fs');
const { join } = require('node:path');
const { setFlagsFromString } = require('node:v8');
const { Script } = require('node:vm');

setFlagsFromString('--no-lazy');
const script = new Script(readFileSync(join(__dirname, '../dist/cli.js'), 'utf8'));
setFlagsFromString('--lazy');

// V8 does not check a cache's contents, so a half-written one must never have the name.
const cache = join(__dirname, `../dist/cli-${process.arch}-${process.version}.cache`);
const fd = openSync(`${cache}.new`, 'w', 0o644);
writeFileSync(fd, script.createCachedData());
fsyncSync(fd);
closeSync(fd);
renameSync(`${cache}.new`, cache);
