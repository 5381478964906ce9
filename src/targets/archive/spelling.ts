import { failureOf, isInterruption, isOutOfSpace, SnapferryError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import type { Store } from './store.js';

// FAT, exFAT and Windows shares refuse some characters, and take capitals and small letters for the same.

/** Any store takes it, with our endings after it. */
export const isPlainName = (file: string): boolean => /^[\w%+,.=@ -]{0,200}$/.test(file);

/** Returns the first spelling of a name with which `write` succeeds. */
export async function withSpelling(spellings: string[], write: (spelling: string) => Promise<void>): Promise<string> {
  const [spelling = '', ...others] = spellings;
  const failure = await failureOf(() => write(spelling));
  if (!failure) return spelling;
  if (isInterruption(failure) || isOutOfSpace(failure) || failure.code === 'FORBIDDEN' || isPlainName(spelling))
    throw failure;
  if (others.length > 0) return withSpelling(others, write);
  throw new SnapferryError('BAD_INPUT', `the store does not take the name ${quote(spelling)}: ${failure.message}`, {
    hint: 'Choose a prefix and a timestamp format that give shorter or plainer names.',
  });
}

/** Throws if writing the small file `file` would overwrite one of the `present` that differs only in case. */
export async function requireOwnName(store: Store, file: string, present: Iterable<string>): Promise<void> {
  const alike = [...present].filter((other) => other.toLowerCase() === file.toLowerCase());
  if (alike[0] === undefined || alike.includes(file) || (await store.read([file]))[0] === undefined) return;
  throw new SnapferryError('BAD_INPUT', `the store cannot tell ${quote(file)} from ${quote(alike[0])}`, {
    hint: 'Choose another prefix, or another folder.',
  });
}
