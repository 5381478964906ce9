import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

declare const SNAPFERRY_EMBEDDED_ADDON: (() => Uint8Array) | undefined;

/** Only the single file has this: its launcher hands the addon to the bundle. */
export const readEmbeddedAddon: (() => Uint8Array) | undefined =
  typeof SNAPFERRY_EMBEDDED_ADDON === 'function' ? SNAPFERRY_EMBEDDED_ADDON : undefined;

export function packageRoot(): string {
  let directory = dirname(fileURLToPath(import.meta.url));
  while (directory !== '/' && !existsSync(join(directory, 'bin/snapferry.js'))) directory = dirname(directory);
  return directory;
}

/** The words that start this very snapferry, whatever the PATH. */
export function ownCommand(): string[] {
  return readEmbeddedAddon ? [process.execPath] : [process.execPath, join(packageRoot(), 'bin/snapferry.js')];
}
