// A library can only be loaded from a file. The single file's addon goes into one that never has a name,
// so that nobody can replace it before it is loaded, and a kill leaves nothing behind.
import { closeSync, constants, fstatSync, openSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { SnapferryError } from '../../base/errors.js';

const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;

/** Memory first, which wakes no disk. The program's own folder is the one that is surely not mounted noexec. */
function folders(): string[] {
  const { XDG_RUNTIME_DIR, HOME } = process.env;
  const all = ['/dev/shm', '/run', XDG_RUNTIME_DIR, '/dev', '/tmp', dirname(process.execPath), '/var/tmp', HOME, '/'];
  return [...new Set(all.flatMap((each) => each || []))];
}

function loadThrough(folder: string, bytes: Uint8Array): unknown {
  // With O_EXCL, the file can never be given a name.
  const fd = openSync(folder, O_TMPFILE | constants.O_EXCL | constants.O_RDWR, 0o500);
  try {
    const { uid, mode } = fstatSync(fd);
    if (uid !== process.geteuid?.() || (mode & 0o022) !== 0) throw new Error('other users could write its files');
    writeFileSync(fd, bytes);
    const module = { exports: {} };
    process.dlopen(module, `/proc/self/fd/${fd}`);
    return module.exports;
  } finally {
    closeSync(fd);
  }
}

function reasonFor({ code, message }: NodeJS.ErrnoException): string {
  if (message.includes('failed to map segment')) return 'noexec';
  return code?.startsWith('ERR_') === false ? code : message;
}

export function loadEmbedded(bytes: Uint8Array): unknown {
  const failures: string[] = [];
  for (const folder of folders()) {
    try {
      return loadThrough(folder, bytes);
    } catch (thrown) {
      failures.push(`${folder} (${reasonFor(thrown as NodeJS.ErrnoException)})`);
    }
  }
  throw new SnapferryError('MISSING_LIBRARY', `cannot load the native addon through ${failures.join(', ')}`, {
    hint: 'It needs /proc, and one of these folders must be writable and not mounted noexec. `mount -t tmpfs tmpfs /dev/shm` makes one.',
  });
}
