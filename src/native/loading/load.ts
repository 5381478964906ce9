import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { SnapferryError } from '../../base/errors.js';
import { shellQuote } from '../../base/text.js';
import { loadEmbedded } from './embedded.js';
import { packageRoot, readEmbeddedAddon } from './installation.js';

export function rebuildHint(): string {
  if (process.env.SNAPFERRY_ADDON) return 'SNAPFERRY_ADDON names the file that was tried. Correct it, or unset it.';
  const root = packageRoot();
  if (!existsSync(join(root, 'native')))
    return 'Install the snapferry package again, for the architecture of your Node.';
  const command = `npm run build:addon --prefix ${shellQuote(root)}`;
  return `Build it for this machine: install g++, make, python3 and the Linux headers, then run \`${command}\`.`;
}

export function loadAddon(): unknown {
  if (readEmbeddedAddon) return loadEmbedded(readEmbeddedAddon());
  const require = createRequire(import.meta.url);
  try {
    const chosen = process.env.SNAPFERRY_ADDON;
    return chosen ? require(chosen) : require('node-gyp-build')(packageRoot());
  } catch (cause) {
    const reason = String((cause as Error).message).split('\n')[0];
    throw new SnapferryError('MISSING_LIBRARY', `cannot load the native addon for linux-${process.arch}: ${reason}`, {
      hint: rebuildHint(),
    });
  }
}
