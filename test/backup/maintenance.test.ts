import { expect, test } from 'vitest';
import { succeed } from '../support/cli.js';
import { makePair, settle } from '../support/disk.js';
import { sh } from '../support/shell.js';
import { expectBackupOf, mutate } from '../support/tree.js';

test('a series stays incremental, exact and sound through the upkeep of both disks', async () => {
  const { home, folder, dest, sourceDisk, targetDisk } = makePair({ source: { options: 'compress=zstd' } });
  const upkeep = {
    balance: (disk) => sh`btrfs -q balance start --full-balance ${disk.path}`,
    defragment: (disk) => disk === sourceDisk && sh`btrfs -q filesystem defragment -r -czlib ${home}`,
    read: (disk) => sh`tar -cS ${disk.path} 2>/dev/null | wc -c`,
    remount: (disk) => [disk.unmount(), disk.mount()],
  };
  mutate(home, 'upkeep');
  let [{ snapshot: previous }] = (await succeed(home, dest)).transfers;
  for (const [name, step] of Object.entries(upkeep)) {
    mutate(home, name, 30);
    await succeed('-T', home, dest);
    for (const disk of [sourceDisk, targetDisk]) step(disk);
    settle(home);
    const { total_transfer_bytes } = await succeed('estimate', home, dest);
    const { transfers, warnings } = await succeed('-S', home, dest);
    expect([transfers, warnings], name).toMatchObject([[{ parent: previous, stream_bytes: total_transfer_bytes }], []]);
    previous = transfers[0].snapshot;
    expectBackupOf(`${dest}/${previous}`, `${folder}/${previous}`);
  }
  await succeed('verify', '--level', 'full', '--source', home, dest);
});
