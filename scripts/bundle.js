// Bundles the library and the command line into one file each, with all that they import.
// What a rare command imports lazily is set up on use.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const { version } = JSON.parse(readFileSync('package.json', 'utf8'));

const common = {
  bundle: true,
  platform: 'node',
  target: 'node18.19',
  mainFields: ['module', 'main'],
  define: { SNAPFERRY_VERSION: JSON.stringify(version) },
  logLevel: 'warning',
  metafile: true,
};

function licenceOf(name) {
  const file = readdirSync(`node_modules/${name}`).find((each) => /^licen[cs]e/i.test(each));
  if (!file) throw new Error(`${name} has no licence file`);
  return `${name}\n\n${readFileSync(`node_modules/${name}/${file}`, 'utf8').trim()}\n`;
}

rmSync('dist', { recursive: true, force: true });
await build({ ...common, entryPoints: ['src/index.ts'], outfile: 'dist/index.js', format: 'esm' });

// bin/snapferry.js and the single file run this one as a script, so that V8's code for it can be cached.
const { metafile } = await build({
  ...common,
  entryPoints: ['src/cli/main.ts'],
  outfile: 'dist/cli.js',
  format: 'cjs',
  minifyWhitespace: true,
  lineLimit: 200,
  supported: { 'dynamic-import': false },
  banner: { js: '(function (require, bundleUrl, SNAPFERRY_EMBEDDED_ADDON) {' },
  footer: { js: '})' },
  define: { ...common.define, 'import.meta.url': 'bundleUrl' },
});
execFileSync(process.execPath, ['bin/compile.js'], { stdio: 'inherit' });

const bundled = Object.keys(metafile.inputs).flatMap(
  (path) => /^node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(path)?.[1] ?? [],
);
const libraries = [...new Set([...bundled, 'node-addon-api', 'node-gyp-build'])].sort();
writeFileSync('dist/LICENSES.txt', libraries.map(licenceOf).join('\n\n'));
