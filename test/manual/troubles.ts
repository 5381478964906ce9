/** How an entry of troubleshooting.md comes about. All steps are bash, on the machine of `troubled-laptop.sh`. */
export interface Trouble {
  before?: string;
  /** Prints the entry's message. By default it is the backup of /home to /mnt/backup. */
  command?: string;
  status: number;
  /** What the entry asks for in words, before its commands. */
  byHand?: string;
  /** Holds after the entry's commands, and not before. One for each of its blocks, or by default a current backup. */
  mended?: string[];
}

const ENCRYPTED = `age-keygen -o /root/key.txt
  snapferry --age-recipient "$(age-keygen -y /root/key.txt)" /home raw:///mnt/usb/laptop`;
const RESTORED = 'cmp /home/alice/notes.txt /mnt/pool/restored/alice/notes.txt';
const ARCHIVED = 'ls /mnt/usb/laptop/*.manifest.json';
const ON_NAS = 'is_current /mnt/backup/laptop';
const TO_NAS = 'snapferry /home ssh://root@nas/mnt/backup/laptop';
const PHOTO = '{ echo THE-PHOTO; head -c 64K /dev/urandom; } > /home/alice/photo.jpg';
const PHOTO_IS_BACK = 'cmp /home/alice/photo.jpg /mnt/backup/$name/alice/photo.jpg';

/** By heading, in the page's order. */
export const TROUBLES: Record<string, Trouble> = {
  'permission denied': {
    before: 'add_user alice ALL',
    command: 'as alice snapferry /home /mnt/backup',
    status: 1,
    byHand: 'sudo() { as alice sudo "$@"; }',
  },
  'is a plain directory, not a btrfs subvolume': { command: 'snapferry /home/alice /mnt/backup', status: 1 },
  'has nested subvolumes': {
    before: 'btrfs subvolume create /home/alice/vm; touch /home/alice/vm/disk',
    status: 0,
    byHand: 'edit_notes',
    mended: ['ls /mnt/backup/home+alice+vm-*/disk', 'is_current; test -z "$(ls /mnt/backup | grep vm)"'],
  },
  'it holds the active swap file': {
    before: `trap 'swapoff /home/swapfile /home/swap/swapfile || :' EXIT
      btrfs filesystem mkswapfile --size 1M /home/swapfile; swapon /home/swapfile`,
    status: 1,
    mended: ['is_current; grep /home/swap/swapfile /proc/swaps'],
  },
  'is writable but has a received UUID': {
    before: `btrfs subvolume snapshot -r /home /home/sent; btrfs send /home/sent | btrfs receive /mnt/pool
      force_writable /mnt/pool/sent; mount --bind /mnt/pool/sent /home`,
    status: 1,
  },

  'is not on a btrfs filesystem': { command: 'snapferry /home /mnt/usb/laptop', status: 1, mended: [ARCHIVED] },
  'is not mounted': { before: 'umount /mnt/backup', status: 1 },
  'is not on the filesystem that was used before': {
    before: 'back_up; umount /mnt/backup; new_disk second /mnt/backup',
    status: 1,
  },
  'Read-only file system': { before: 'back_up; edit_notes; mount -o remount,ro /mnt/backup', status: 1 },
  'belongs to': {
    before: `btrfs subvolume create /mnt/pool/other; hostname desktop; mount --bind /mnt/pool/other /home
      SNAPFERRY_STATE_DIR=/root/desktop back_up; umount /home; hostname laptop`,
    status: 1,
    mended: ['cmp /home/alice/notes.txt /mnt/backup/laptop-home-*/alice/notes.txt', 'is_current'],
  },
  'another run is using': {
    before: `mkfifo /root/begun /root/go
      snapferry -q --after-snapshot 'echo > /root/begun; cat /root/go' /home /mnt/backup & cat /root/begun; edit_notes`,
    status: 6,
    byHand: '{ until grep -qs Waiting /root/mending; do sleep 0.05; done; echo > /root/go; } &',
  },

  'not enough space': {
    before: `head -c 45M /dev/zero > /home/old; back_up; rm /home/old; back_up
      head -c 45M /dev/zero > /home/new; edit_notes`,
    status: 4,
  },
  'Each run tries this snapshot again': {
    before: `back_up; head -c 80M /dev/zero > /home/huge; snapferry snapshot /home; rm /home/huge
      name=$(newest /home/.snapshots)`,
    status: 4,
    mended: ['test ! -e /home/.snapshots/$name; is_current'],
  },
  'in full': {
    before: 'back_up; btrfs subvolume delete /home/.snapshots/home-*',
    status: 0,
    mended: ['grep "Sent .*: incremental" /root/mending'],
  },

  'its data cannot be read': {
    before: `${PHOTO}; back_up; rot THE-PHOTO`,
    command: 'snapferry verify /mnt/backup',
    status: 5,
    mended: [PHOTO_IS_BACK],
  },
  'its content differs': {
    before: `${PHOTO}; mount -o remount,nodatasum /mnt/backup; back_up; rot THE-PHOTO`,
    command: 'snapferry verify --level full /mnt/backup',
    status: 5,
    mended: [PHOTO_IS_BACK],
  },
  'no longer equals its snapshot': {
    before: 'back_up; btrfs property set -f /mnt/backup/$name ro false; touch /mnt/backup/$name/stray',
    status: 0,
    mended: ['test ! -e /mnt/backup/$name/stray; snapferry verify /mnt/backup'],
  },
  'its chain is broken': {
    before: `for run in 1 2; do snapferry /home raw:///mnt/usb/laptop; done
      rm "$(ls /mnt/usb/laptop/*.zst | LC_ALL=C sort | sed -n 1p)"`,
    command: 'snapferry verify raw:///mnt/usb/laptop',
    status: 5,
    mended: ['snapferry verify raw:///mnt/usb/laptop'],
  },

  'is unknown or has changed': {
    before: 'set_up_nas; start_nas; echo "nas $(cat /root/.ssh/id_ed25519.pub)" > /root/.ssh/known_hosts',
    command: TO_NAS,
    status: 1,
    byHand: 'answer_ssh yes',
    mended: [ON_NAS],
  },
  'ssh cannot log in': {
    before: 'set_up_nas; start_nas; mkdir /home/alice/.ssh; mv /root/.ssh/id_* /home/alice/.ssh',
    command: TO_NAS,
    status: 1,
    mended: [ON_NAS],
  },
  'failed or was lost': {
    before: 'set_up_nas',
    command: `${TO_NAS} --retries 0`,
    status: 1,
    byHand: 'start_nas',
    mended: [ON_NAS],
  },
  'Operation not permitted': {
    before: `add_user backup '/usr/local/bin/snapferry serve'; set_up_nas; start_nas; chown backup /mnt/backup`,
    command: 'snapferry /home ssh://backup@nas/mnt/backup/laptop',
    status: 1,
    mended: [ON_NAS],
  },

  'is needed, and is not installed': {
    // In place of the download, apt uncovers the program that this machine has.
    before: `program=$(command -v zstd); mount --bind /dev/null $program
      apt() { test "$*" = 'install zstd'; umount $program; }`,
    command: 'snapferry /home raw:///mnt/usb/laptop',
    status: 1,
    mended: [ARCHIVED],
  },
  'cannot encrypt, so nothing is written': {
    before: 'age-keygen -o /root/key.txt',
    command: 'snapferry --age-recipient /root/key.txt /home raw:///mnt/usb/laptop',
    status: 1,
    mended: ['ls /mnt/usb/laptop/*.age'],
  },
  'is encrypted with age': {
    before: `${ENCRYPTED}; btrfs subvolume delete /home/.snapshots/home-*`,
    command: 'snapferry restore raw:///mnt/usb/laptop /mnt/pool/restored',
    status: 2,
    mended: [RESTORED],
  },

  'already exists': {
    before: 'back_up; cp /home/alice/notes.txt /root/notes; edit_notes',
    command: 'snapferry restore /mnt/backup /mnt/pool/home',
    status: 1,
    mended: [
      'cmp /root/notes /mnt/pool/home/alice/notes.txt; cmp /home/alice/notes.txt /mnt/pool/home.replaced-*/alice/notes.txt',
    ],
  },
  'holds several series': {
    before: 'back_up; btrfs subvolume create /mnt/pool/srv; snapferry -p srv- /mnt/pool/srv /mnt/backup',
    command: 'snapferry restore /mnt/backup /mnt/pool/restored',
    status: 2,
    mended: [RESTORED],
  },

  'no source was given': {
    command: 'snapferry run',
    status: 2,
    byHand: `editor() { printf '[[volumes.targets]]\\npath = "/mnt/backup"\\n' >> "$1"; }`,
  },
  'this key is unknown': {
    before: `write_config '[global.retention]' 'dayly = 7'; editor() { sed -i s/dayly/daily/ "$1"; }`,
    command: 'snapferry run',
    status: 2,
    mended: ['snapferry run; is_current'],
  },
  'no backup from the last': {
    before: `write_config; faketime -f -3d snapferry run; edit_notes`,
    command: 'snapferry status --max-age 36h',
    status: 5,
    mended: ['systemctl is-enabled snapferry.timer; is_current'],
  },
};
