import { expect, test } from 'vitest';
import { parseConfig } from '../../src/config/load.js';
import { DEFAULT_RETENTION } from '../../src/config/policy.js';
import { codeBlocks } from '../support/docs.js';
import { laptop } from './machine.js';
import { follow } from './reader.js';

test('the tutorial leads to a timer, a restored file and verified backups', async () => {
  const machine = await laptop();
  await machine.addDisk('/mnt/backup');
  const { sh } = machine;
  await follow('tutorial.md', machine, {
    cues: [
      {
        at: '--dry-run /home /',
        after: async () => expect(await sh`ls -A /home; ls -A /mnt/backup`).toBe('alice'),
      },
      { at: '--dry-run /home/alice', fails: true },
      { at: 'snapferry list', after: () => sh`diff -r /home/alice "$(ls -d /mnt/backup/* | tail -n 1)/alice"` },
      {
        at: 'snapferry restore',
        after: async () => {
          await sh`echo edited > /home/alice/notes.txt`;
          const again = await machine.run('snapferry restore --path alice/notes.txt /mnt/backup /home/alice/notes.txt');
          expect([again.status > 0, await sh`cat /home/alice/notes.txt`]).toEqual([true, 'edited']);
        },
      },
    ],
  });
  expect(await sh`systemctl is-enabled snapferry.timer snapferry-verify.timer`).toBe('enabled\nenabled');
  expect(await machine.startService('snapferry')).toMatch(/^Sent .* incremental/m);
  expect((await machine.startService('snapferry-verify')).match(/^ok /gm)).toHaveLength(4);
  await sh`umount /mnt/backup`;
  expect([(await machine.run('snapferry run')).status > 0, await sh`ls -A /mnt/backup`]).toEqual([true, '']);
});

test("the tutorial's retention rules are the defaults", () => {
  const [config] = codeBlocks('docs/tutorial.md', 'toml');
  expect(parseConfig(config, 'tutorial.md').jobs[0].retention).toEqual(DEFAULT_RETENTION);
});
