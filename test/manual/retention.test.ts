import { expect, test } from 'vitest';
import { laptop } from './machine.js';
import { follow, stoppedAt } from './reader.js';

const EARLIER = ['03 09', '05 09', '07 09', '07 18', '11 09', '11 18', '12 09'];
const inMarch = (dayAndHour: string): string => `2025-03-${dayAndHour}:00:00`;

test('the worked examples of retention.md give the verdicts that they show', async () => {
  const machine = await laptop();
  await machine.addDisk('/mnt/backup');
  await machine.sh`mkdir /etc/snapferry`;
  for (const time of EARLIER) await machine.sh`eval ${stoppedAt(inMarch(time))} snapferry /home /mnt/backup`;
  // The page's first command makes the eighth backup, and prunes. Holds keep the past whole for the examples.
  await machine.sh`snapferry hold /mnt/backup $(ls /mnt/backup)`;
  await follow('retention.md', machine, {
    clock: () => inMarch('12 18'),
    cues: [
      { at: '--keep-snapshots', after: () => machine.sh`snapferry release /mnt/backup $(ls /mnt/backup | head -n 7)` },
    ],
  });
  expect((await machine.sh`ls /mnt/backup`).split('\n')).toHaveLength(8);
});
