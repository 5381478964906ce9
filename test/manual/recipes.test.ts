import { expect, test } from 'vitest';
import { armbian, flash, tagOf } from '../image/cards.js';
import { PAGES } from '../support/docs.js';
import { attach, makeImage, volume } from '../support/setups.js';
import { sh as onHost } from '../support/shell.js';
import { laptop, Machine, NOTES } from './machine.js';
import { follow } from './reader.js';

test('each recipe has a test here', () => {
  expect(PAGES.filter((page) => page.startsWith('docs/recipes/')).sort()).toEqual(
    ['board', 'laptop', 'off-site', 'snapper'].map((name) => `docs/recipes/${name}.md`),
  );
});

/** Leaves nothing of the machine but a copy of its files to compare with, and gives it a new disk. */
async function loseEverything(machine: Machine): Promise<void> {
  await machine.sh`cp -a /home/alice /tmp/alice; rm -rf /etc/snapferry /var/lib/snapferry /root/.config
    btrfs -q subvolume delete /home/.snapshots/home-* /home`;
  await machine.addDisk('/mnt/pool');
}

test('the laptop recipe catches up after the disk was away, and needs only that disk for a restore', async () => {
  const machine = await laptop();
  const { sh } = machine;
  const device = attach(makeImage('2G'));
  // Another test's disk may have the same label.
  const values = { '/dev/sdX': device, 'LABEL=usb': device };
  let uuid: string;
  await sh`mkdir /home/alice/.cache; touch /home/alice/.cache/junk`;
  await follow('recipes/laptop.md', machine, {
    values,
    cues: [
      {
        at: 'disk init',
        after() {
          expect(tagOf(device, 'LABEL')).toBe('usb');
          uuid = tagOf(device, 'UUID');
          values['0b5c3f0e-6f4e-4a55-9a3c-2f7d1d6f9b11'] = uuid;
        },
      },
      {
        at: '--on-plug',
        async after() {
          // Without its signature, nothing finds the disk.
          await sh`wipefs -q --all --backup ${device}`;
          expect(await machine.startService('snapferry')).toMatch(/skipping the optional target.*Took the snapshot/s);
          await sh`dd if="$(ls /root/wipefs-*)" of=${device} bs=1 seek=$((0x10040)) conv=fsync status=none`;
          const log = await machine.startService(`snapferry-plug-${uuid}`);
          expect(log.match(/^Sent .* incremental/gm)).toHaveLength(2);
          expect(log).toMatch(/Unmounted \/mnt\/usb$/);
        },
      },
      {
        at: '--max-age',
        after: async () => expect((await machine.run('faketime -f +8d snapferry status --max-age 7d')).status).toBe(5),
      },
      { at: 'LABEL=usb', before: () => loseEverything(machine) },
    ],
  });
  expect(await sh`cat /tmp/notes.txt /tmp/notes-from-usb.txt`).toBe(`${NOTES}\n${NOTES}`);
  expect((await machine.run('diff -r /tmp/alice /mnt/pool/home/alice')).output).toBe('Only in /tmp/alice: .cache');
});

test('the snapper recipe works whichever tool came first, and each deletes only its own', async () => {
  const machine = await laptop();
  const { sh } = machine;
  await machine.addDisk('/mnt/backup');
  await machine.addDisk('/mnt/pool');
  await sh`snapper -c home create-config /home; snapper -c home create -c number
    echo later > /home/alice/notes.txt; snapper -c home create -c number
    btrfs -q subvolume create /srv; echo page > /srv/index.html; snapferry /srv /mnt/backup/srv`;
  await follow('recipes/snapper.md', machine, {
    cues: [
      { at: 'snapferry run', after: () => sh`cmp /home/.snapshots/2/info.xml /mnt/backup/home/2/info.xml` },
      { at: 'create-config', fails: true },
      { at: '--snapshot-folder', before: () => sh`snapper -c srv create` },
    ],
  });
  expect(await sh`cat /tmp/notes.txt /mnt/pool/home/alice/notes.txt`).toBe(`${NOTES}\nlater`);

  const onRestored = 'mount --bind /mnt/pool/home /home; snapper -c home create --print-number';
  expect(await sh`unshare --mount sh -ec ${onRestored}`).toBe('1');

  const names = (folder: string) => sh`ls ${folder} | sed 's/-.*//' | xargs`;
  await sh`snapferry -N 1 /home /mnt/backup/own; snapferry prune -N 1`;
  expect(await names('/home/.snapshots')).toBe('1 2 home');
  await sh`snapper -c home create; snapper -c home set-config NUMBER_LIMIT=0 NUMBER_MIN_AGE=0
    faketime -f +1h snapper -c home cleanup number`;
  expect(await names('/home/.snapshots')).toBe('3 home');
  expect(await machine.startService('snapferry')).toMatch(/^Sent 3\/snapshot .* incremental from 2\/snapshot/);
  expect(await names('/mnt/backup/home')).toBe('1 2 3');
  expect(await sh`ls -d /home/.snapshots/.snapferry/*/`).toMatch(/^\S+pin-3-\S+$/);

  expect((await machine.run('snapper -c home delete-config')).output).toContain('Deleting config failed');
  expect(await names('/home/.snapshots')).toBe('home');
  await sh`btrfs -q subvolume delete /home/.snapshots/home-* /home/.snapshots/.snapferry/*/; snapper -c home delete-config`;

  const config = volume('/srv', ['/mnt/backup/srv'], 'snapshot_dir = ".snapferry-snapshots"\nexclude = [".snapshots"]');
  await sh`echo ${config} > /tmp/srv.toml`;
  expect(await sh`snapferry run -c /tmp/srv.toml -N 1`).not.toContain('warning');
  expect([await names('/srv/.snapferry-snapshots'), await names('/srv/.snapshots')]).toEqual(['srv', '1']);
});

test('the off-site recipe backs up without the private key, and restores with nothing but the stick', async () => {
  const machine = await laptop();
  const { sh } = machine;
  await sh`mkdir -p /media/stick /storage/backups; rclone config create offsite alias remote=/storage`;
  await follow('recipes/off-site.md', machine, {
    cues: [
      { at: 'age-keygen', after: () => sh`mv /media/stick /media/away` },
      {
        at: 'snapferry install',
        async after() {
          await sh`echo 'Call the dentist.' >> /home/alice/notes.txt`;
          expect(await machine.startService('snapferry')).toMatch(/^Sent .* incremental/m);
          expect((await machine.startService('snapferry-verify')).match(/^ok /gm)).toHaveLength(2);
          expect(await sh`find /storage -name '*.btrfs*' -exec head -qn 1 {} + | uniq`).toBe('age-encryption.org/v1');
          await loseEverything(machine);
          await sh`mv /media/away /media/stick`;
        },
      },
      { at: '--no-incremental', after: () => sh`diff -r /tmp/alice /mnt/pool/trial/alice` },
    ],
  });
  expect(await sh`btrfs subvolume list /mnt/pool`).toBe('');
  await sh`cmp /tmp/alice/notes.txt /mnt/pool/notes.txt`;
});

test('the board recipe images the running system, updates the image, and fills a new card', async () => {
  const machine = await Machine.boot(armbian().root, 'board');
  const { sh } = machine;
  const card = makeImage('512M');
  await machine.addDisk('/mnt/usb');
  await sh`mkdir -p /home/alice/.cache; echo old > /home/alice/notes.txt`;
  await follow('recipes/board.md', machine, {
    values: { '/dev/sdX': attach(card) },
    cues: [
      {
        at: 'systemctl enable',
        async after() {
          await sh`systemd-analyze verify /etc/systemd/system/board-image.timer; systemctl is-enabled board-image.timer
            echo ${NOTES} > /home/alice/notes.txt`;
          await machine.startService('board-image');
          await sh`zstd -dc /mnt/usb/board.img.zst | cmp - /mnt/usb/board.img`;
        },
      },
    ],
  });
  expect(await sh`cat /tmp/notes.txt`).toBe(NOTES);
  expect(onHost`cd ${flash(card, 1).root}/home/alice; ls -A; cat notes.txt`).toBe(`notes.txt\n${NOTES}`);
});
