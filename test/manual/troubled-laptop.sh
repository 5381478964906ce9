# shellcheck shell=bash
# Turns fresh namespaces into the laptop of troubleshooting.md, so that the page's commands run with the page's own paths.
# All that it writes is in memory, and goes with the namespaces. It takes $work, $project, $node and $port.
# shellcheck disable=SC2154,SC2034
set -e -o pipefail
# Anywhere but in namespaces of its own, this would cover the real /etc and /home.
[ $$ = 1 ]

# The namespace must not keep other tests' disks mounted.
findmnt -rn -o TARGET | grep /snapferry-test- | xargs -r umount -l 2>/dev/null || :
mount -t tmpfs -o mode=755 none "$work"
mkdir "$work"/{etc,overlay,project,node}
# Both can lie in a folder that is covered below.
mount --rbind "$project" "$work/project"
mount --bind "${node%/*/*}" "$work/node"
cd "$work"
mount -t overlay -o "lowerdir=/etc,upperdir=$work/etc,workdir=$work/overlay" none /etc
for folder in /mnt /root /run /usr/local/bin; do mount -t tmpfs -o mode=755 none $folder; done
ln -s "$work/node/${node#"${node%/*/*}"/}" /usr/local/bin/node
ln -s "$work/project/bin/snapferry.js" /usr/local/bin/snapferry
export PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin HOME=/root SNAPFERRY_STATE_DIR=$work/state
unset SSH_AUTH_SOCK SUDO_USER
rm -rf /etc/snapferry /etc/btrfs-backup-ng
hostname laptop

new_disk() {
  truncate -s "${3:-256M}" "$work/$1.img"
  # It looks at all loop devices, and one may just be going.
  for _ in $(seq 100); do mkfs.btrfs -q -K "$work/$1.img" >/dev/null && break; done
  mkdir -p "$2"
  mount -o loop "$work/$1.img" "$2"
}

edit_notes() { echo more >>/home/alice/notes.txt; }
newest() { find "$1" -maxdepth 1 -name 'home-*' -printf '%f\n' | LC_ALL=C sort | tail -n 1; }
is_current() { cmp /home/alice/notes.txt "${1:-/mnt/backup}/$(newest "${1:-/mnt/backup}")/alice/notes.txt"; }

# Like older btrfs-progs, it leaves the received UUID.
force_writable() {
  /usr/bin/python3 -c 'import fcntl, os, sys; fcntl.ioctl(os.open(sys.argv[1], 0), 0x4008941A, bytes(8))' "$1"
}

back_up() {
  snapferry /home /mnt/backup
  name=$(newest /mnt/backup)
}

rot() {
  umount /mnt/backup
  /usr/bin/python3 -c 'import sys
with open(sys.argv[1], "r+b") as disk:
    disk.seek(disk.read().index(sys.argv[2].encode()))
    disk.write(b"!")' "$work/backup.img" "$1"
  mount /mnt/backup
}

write_config() {
  mkdir /etc/snapferry
  printf '%s\n' "$@" '[[volumes]]' 'path = "/home"' '[[volumes.targets]]' 'path = "/mnt/backup"' >/etc/snapferry/config.toml
}

# The user's name, and what sudo allows them.
add_user() {
  sed -i "/^$1:/d" /etc/passwd
  echo "$1:*:4321:4321::/:/bin/sh" >>/etc/passwd
  printf '%s\n' "Defaults !pam_acct_mgmt, !pam_session, !fqdn, secure_path=$PATH" "$1 ALL=(root) NOPASSWD: $2" >/etc/sudoers
}
as() { setpriv --reuid "$1" --regid 4321 --clear-groups "${@:2}"; }

# The NAS is an sshd on loopback, and so has the laptop's disks.
set_up_nas() {
  mkdir /root/.ssh /run/sshd
  ssh-keygen -q -t ed25519 -N '' -f "$work/host"
  ssh-keygen -q -t ed25519 -N '' -f /root/.ssh/id_ed25519
  install -m 644 /root/.ssh/id_ed25519.pub "$work/authorized"
  echo "nas $(cat "$work/host.pub")" >/root/.ssh/known_hosts
  printf '%s\n' 'Host nas' 'HostName 127.0.0.1' "Port $port" 'HostKeyAlias nas' >/root/.ssh/config
  printf '%s\n' "ListenAddress 127.0.0.1:$port" "HostKey $work/host" "AuthorizedKeysFile $work/authorized" 'StrictModes no' \
    'KexAlgorithms curve25519-sha256' "SetEnv PATH=$PATH SNAPFERRY_STATE_DIR=$work/nas" >"$work/sshd_config"
}

start_nas() {
  /usr/sbin/sshd -f "$work/sshd_config"
  until [ -s /run/sshd.pid ]; do sleep 0.02; done
}

answer_ssh() {
  printf '#!/bin/sh\necho %s\n' "$1" >/usr/local/bin/answer
  chmod +x /usr/local/bin/answer
  export SSH_ASKPASS=/usr/local/bin/answer SSH_ASKPASS_REQUIRE=force
}

new_disk pool /mnt/pool 3G
new_disk backup /mnt/backup
echo "$work/backup.img /mnt/backup btrfs loop,noauto 0 0" >/etc/fstab
btrfs -q subvolume create /mnt/pool/home
mount --bind /mnt/pool/home /home
mkdir /home/alice /mnt/usb
mount -t tmpfs none /mnt/usb
edit_notes
