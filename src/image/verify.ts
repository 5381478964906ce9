import { existsSync } from 'node:fs';
import { type Cleanup, mapLimited, withCleanup } from '../base/async.js';
import type { Context } from '../base/context.js';
import { asError, SnapferryError } from '../base/errors.js';
import { quote } from '../base/text.js';
import { checkReferences } from './boot/check.js';
import { hasBackup } from './disk/gpt.js';
import type { AttachedPartition, Identified } from './disk/partition.js';
import { type Content, probe } from './disk/probe.js';
import { endOf, readTable, type Table } from './disk/table.js';
import { ImageFile, requireRoot, resolveImagePath } from './image-file.js';
import { holdLoop } from './mounts.js';
import type { Check } from './report.js';
import { lastWords, runTool, step, type Tool } from './steps.js';

const CHECKERS: Partial<Record<Content['type'], [Tool, ...string[]]>> = {
  ext4: ['e2fsck', '-f', '-n'],
  vfat: ['fsck.fat', '-n'],
  // Without --force it refuses an image whose UUID is mounted from a card.
  btrfs: ['btrfs', 'check', '--readonly', '--force'],
};

export const outcome = (what: string, problem: string | undefined): Check => ({
  what,
  status: problem ? 'failed' : 'ok',
  detail: problem,
});

function tableProblem(file: ImageFile, table: Table): string | undefined {
  if (table.unfinished) return 'an update was interrupted; run it again with -U';
  const cut = table.partitions.find((partition) => endOf(partition) > file.bytes);
  if (cut) return `partition ${cut.number} reaches past the end of the file`;
  return table.gpt && !hasBackup(file.fd, table.gpt, file.bytes) ? 'the backup GPT is missing or damaged' : undefined;
}

async function checkFilesystem({ number, content, device }: AttachedPartition, context: Context): Promise<Check[]> {
  const [tool, ...args] = CHECKERS[content.type] ?? [];
  if (!tool) return [];
  const result = await runTool(tool, [...args, device], context, { tolerate: Number.POSITIVE_INFINITY });
  return [
    outcome(
      `the ${content.type} filesystem in partition ${number}`,
      result.status === 0 ? undefined : lastWords(result) || `status ${result.status}`,
    ),
  ];
}

/** Before Linux 6.7 the kernel would take the image for a device of the mounted filesystem. */
function refuseMountedTwin({ content }: Identified): void {
  if (
    content.type !== 'btrfs' ||
    !existsSync(`/sys/fs/btrfs/${content.uuid}`) ||
    existsSync('/sys/fs/btrfs/features/temp_fsid')
  )
    return;
  throw new SnapferryError('UNSUPPORTED', `a btrfs filesystem with the image's UUID ${content.uuid} is mounted`, {
    hint: 'Verify the image on another machine.',
  });
}

async function runChecks(file: ImageFile, context: Context, cleanup: Cleanup): Promise<Check[]> {
  let table: Table;
  try {
    table = readTable(file.fd, 'the image');
  } catch (thrown) {
    if (asError(thrown).code !== 'DAMAGED') throw thrown;
    return [outcome('the partition table', asError(thrown).message)];
  }
  const tableCheck = outcome('the partition table', tableProblem(file, table));
  if (tableCheck.status === 'failed') return [tableCheck];
  const readOnly = file.reopenForReading(cleanup);
  const partitions = table.partitions.map((partition) => ({ ...partition, content: probe(file.fd, partition.offset) }));
  partitions.forEach(refuseMountedTwin);
  const attached = partitions.map((partition) => ({ ...partition, device: holdLoop(readOnly, partition, cleanup) }));
  const filesystems = (await mapLimited(attached, 4, (partition) => checkFilesystem(partition, context))).flat();
  // A damaged filesystem is not one to mount.
  const sound = filesystems.every(({ status }) => status === 'ok');
  return [tableCheck, ...filesystems, ...(sound ? await checkReferences(attached, context, cleanup) : [])];
}

export function checkImage(file: ImageFile, context: Context): Promise<Check[]> {
  return step('Verifying', undefined, context, () => withCleanup((cleanup) => runChecks(file, context, cleanup)));
}

export function verdict(path: string, checks: readonly Check[]): SnapferryError | undefined {
  const failed = checks.filter(({ status }) => status === 'failed').map(({ what, detail }) => `${what}: ${detail}`);
  return failed.length > 0
    ? new SnapferryError('DAMAGED', `${quote(path)} is not a sound image: ${failed.join('; ')}`)
    : undefined;
}

export async function verifyImage(given: string, context: Context): Promise<{ image: string; checks: Check[] }> {
  const image = resolveImagePath(given);
  if (!existsSync(image)) throw new SnapferryError('NOT_FOUND', `${quote(image)} does not exist`);
  if (/\.(zst|xz|gz|zip)$/.test(image))
    throw new SnapferryError('USAGE', `${quote(image)} is compressed`, { hint: 'Unpack it first.' });
  requireRoot();
  return { image, checks: await withCleanup((cleanup) => checkImage(ImageFile.forReading(image, cleanup), context)) };
}
