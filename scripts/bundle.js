// Bundles the library and the command line into one file each. What a rare command imports lazily is set up on use.
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { setFlagsFromString } from 'node:v8';
import { Script } from 'node:vm';
import { build } from 'esbuild';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const { version } = JSON.parse(readFileSync('package.json', 'utf8'));

const common = {
  bundle: true,
  platform: 'node',
  target: 'node18',
  // The first two load files of their own at run time, and the third would slow every start.
  external: ['pino', 'nodemailer', 'hash-wasm'],
  define: { SNAPFERRY_VERSION: JSON.stringify(version) },
  logLevel: 'warning',
};

rmSync('dist', { recursive: true, force: true });
await build({ ...common, entryPoints: ['src/index.ts'], outfile: 'dist/index.js', format: 'esm' });

// A run with little to do is mostly start-up. bin/snapferry.js runs this one as a script, with V8's code for it.
await build({
  ...common,
  entryPoints: ['src/cli/main.ts'],
  outfile: 'dist/cli.js',
  format: 'cjs',
  minifyWhitespace: true,
  lineLimit: 200,
  supported: { 'dynamic-import': false },
  banner: { js: '(function (require, bundleUrl) {' },
  footer: { js: '})' },
  define: { ...common.define, 'import.meta.url': 'bundleUrl' },
});
setFlagsFromString('--no-lazy');
const script = new Script(readFileSync('dist/cli.js', 'utf8'));
setFlagsFromString('--lazy');
writeFileSync(`dist/cli-${process.arch}-${process.version}.cache`, script.createCachedData());
