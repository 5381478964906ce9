import { writeFileSync } from 'node:fs';
import { HOME, type Machine } from './machine.js';

/** The stores under `backups` that hold the series `home-`, each with the keys of its target. */
export const STORES = {
  btrfs: '',
  plain: 'compress = "none"\npart_size = "64K"',
  gzip: 'compress = "gzip"',
  age: `age_recipient = "${HOME}/pool/age.pub"`,
  gpg: 'compress = "xz"\ngpg_recipient = "backup@example.org"',
};

export const locationOf = (store: string): string => `${store === 'btrfs' ? '' : 'raw://'}${HOME}/backups/${store}`;

const CONFIG = `[global]
transaction_log = "${HOME}/pool/transactions.jsonl"
retention = { keep = 9 }

[[volumes]]
path = "${HOME}/pool/home"
snapshot_prefix = "home-"
recursive = true
${Object.entries(STORES)
  .map(([store, keys]) => `[[volumes.targets]]\npath = "${locationOf(store)}"\nfull_after = "100y"\n${keys}`)
  .join('\n')}
[[volumes.targets]]
path = "shell://cat > /dev/null"
`;

export const snapperSnapshot = (number: number): string => `folder=pool/system/.snapshots/${number}; mkdir $folder
  echo ${number} >> pool/system/log; btrfs -q subvolume snapshot -r pool/system $folder/snapshot
  echo '<snapshot><type>single</type><num>${number}</num><date>2024-01-0${number} 10:00:00</date></snapshot>' > $folder/info.xml`;

export const timeshiftSnapshot = (
  day: number,
): string => `folder=pool/timeshift-btrfs/snapshots/2024-01-0${day}_10-00-00
  mkdir -p $folder; echo ${day} >> pool/system/log; btrfs -q subvolume snapshot pool/system $folder/@; echo '{}' > $folder/info.json`;

/** Uses snapferry on a blank machine until it has stored something of every kind. */
export async function liveOn(machine: Machine): Promise<void> {
  writeFileSync(machine.outside('pool/config.toml'), CONFIG);
  await machine.run(`cd pool; btrfs -q subvolume create home; btrfs -q subvolume create home/inner
    age-keygen -o age.key; age-keygen -y age.key > age.pub; mkdir -m 700 gnupg
    gpg --batch --quiet --passphrase '' --quick-generate-key backup@example.org future-default default never
    cd home; echo hello > greeting; chattr +d greeting; setfattr -n user.note -v kept greeting; ln -s greeting link
    head -c 100000 /dev/zero > zeros; echo nested > inner/file; cd ../..
    snapferry run -c pool/config.toml; sleep 1
    echo again >> pool/home/greeting; snapferry run -c pool/config.toml
    mkdir pool/units; snapferry install --timer daily -c pool/config.toml --unit-dir pool/units
    snapferry restore --no-incremental backups/btrfs pool/restored
    snapferry copy backups/btrfs backups/second; snapferry verify backups/second; snapferry prune -n 1 backups/second`);
  await machine.run(`btrfs -q subvolume create pool/system; btrfs -q subvolume create pool/system/.snapshots
    ${snapperSnapshot(1)}; snapferry pool/system/.snapshots backups/snapper
    ${timeshiftSnapshot(1)}; snapferry pool/timeshift-btrfs backups/timeshift`);
  await machine.run(`btrfs -q subvolume create pool/large; head -c 6M < <(yes ferry) > pool/large/file
    timeout 3 snapferry -p large- --rate-limit 1M pool/large backups/unfinished || ls -d backups/unfinished/.snapferry/checkpoint-*`);
}
