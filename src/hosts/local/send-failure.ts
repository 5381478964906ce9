import { SnapferryError } from '../../base/errors.js';
import { listSome, pathText, quote } from '../../base/text.js';
import { subvolumeInfo } from '../../native/subvolumes.js';
import { findUnreadableFiles, type SendSpec } from '../../native/transfer.js';

/** The kernel reports a failed send by number alone; this finds out what the user needs to know. */
export async function explainSendFailure(
  failure: SnapferryError,
  send: SendSpec,
  signal: AbortSignal,
): Promise<SnapferryError> {
  if (failure.code !== 'SEND_FAILED') return failure;
  if (failure.errno === 'EAGAIN')
    return failure.withHint('Deduplication or a balance is working on it. Try again later.');
  if (failure.errno !== 'EIO') return failure;
  // Files changed since the parent are the likely ones, and far fewer.
  const since = send.parent === undefined ? 0n : subvolumeInfo(send.parent).ctransid;
  let files = await findUnreadableFiles(send.snapshot, since, signal).catch(() => []);
  if (files.length === 0 && since > 0n) files = await findUnreadableFiles(send.snapshot, 0n, signal).catch(() => []);
  if (files.length === 0) return failure.withHint('The source disk has errors; see dmesg, and run `btrfs scrub`.');
  const names = listSome(files.map((file) => quote(pathText(file))));
  return new SnapferryError('UNREADABLE', `the source has unreadable data in ${names}`, {
    errno: failure.errno,
    hint: 'Run `btrfs scrub` on the source. If that cannot mend the file, restore or delete it.',
  });
}
