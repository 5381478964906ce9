import { quote } from '../../base/text.js';
import type { Target, Verification } from '../../targets/target.js';
import { type OpenTarget, type SeriesRun, warnOnce } from '../series-run.js';

/** The most that can be checked of the backups to a target before they are published, if the job asks for it. */
export async function verificationFor({ job, series }: SeriesRun, target: Target): Promise<Verification | undefined> {
  if (!job.transfer.verify) return undefined;
  const most = await target.verification();
  return most === 'files' && !(await series.sender.info()).verifies ? 'stream' : most;
}

const LIMITS: Partial<Record<Verification, string>> = {
  'stored-bytes':
    'the stored parts are read back and checked against their SHA-256, but no files are compared. `snapferry verify --level full` does that.',
  stream:
    "only the stream's own checksums are checked, and nothing is read back. Comparing files needs a btrfs target, and on both sides a snapferry that has --verify.",
};

/** Says once for each target what a run with --verify cannot check there. */
export function warnOfWeakVerification(run: SeriesRun, { target, verify }: OpenTarget): void {
  const limit = verify && LIMITS[verify];
  if (limit) warnOnce(run, `--verify is limited at ${quote(target.label)}: ${limit}`);
}
