import {
  closeSync,
  constants,
  existsSync,
  fsyncSync,
  lstatSync,
  mkdirSync,
  openSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { SnapferryError } from './errors.js';
import { rawBytes } from './raw-names.js';

const TEMPORARY_PREFIX = '.snapferry-writing-';

/** For names that are created exclusively, so it need not be secret. Loading node:crypto would slow every start. */
export function uniqueSuffix(): string {
  return `${process.pid}-${Math.random().toString(36).slice(2, 12)}`;
}

/** A temporary file of `writeAtomically` whose process is gone. */
export function isAbandonedFile(name: string): boolean {
  return (
    name.startsWith(TEMPORARY_PREFIX) &&
    !existsSync(`/proc/${Number.parseInt(name.slice(TEMPORARY_PREFIX.length), 10)}`)
  );
}

export function openDirectory(path: string): number {
  return openSync(rawBytes(path), constants.O_RDONLY | constants.O_DIRECTORY);
}

export function syncDirectory(path: string): void {
  const fd = openDirectory(path);
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

/** After a crash at any point, `path` holds all of the old content or all of the new. A power cut can empty an `unflushed` one. */
export function writeAtomically(
  path: string,
  content: string | Buffer,
  { mode = 0o644, unflushed = false } = {},
): void {
  const temporary = join(dirname(path), TEMPORARY_PREFIX + uniqueSuffix());
  const fd = openSync(temporary, 'wx', mode);
  try {
    writeFileSync(fd, content);
    if (!unflushed) fsyncSync(fd);
    renameSync(temporary, path);
  } catch (thrown) {
    rmSync(temporary, { force: true });
    throw thrown;
  } finally {
    closeSync(fd);
  }
  if (!unflushed) syncDirectory(dirname(path));
}

/** A directory for sockets and locks that only this user can enter. */
export function runtimeDirectory(): string {
  const uid = process.geteuid?.() ?? 0;
  const base = uid === 0 ? '/run' : (process.env.XDG_RUNTIME_DIR ?? tmpdir());
  const path = join(base, `snapferry-${uid}`);
  mkdirSync(path, { recursive: true, mode: 0o700 });
  const status = lstatSync(path);
  if (!status.isDirectory() || status.uid !== uid || (status.mode & 0o077) !== 0) {
    throw new SnapferryError('FORBIDDEN', `${path} must be a directory that only its owner can enter`);
  }
  return path;
}
