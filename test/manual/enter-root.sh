#!/bin/bash
# enter-root.sh ROOT PACKAGE NODE
# Run in a new mount namespace. Makes the filesystem at ROOT its /, with the host's programs, and lasts until stdin closes.
set -euo pipefail
root=$1 package=$2 node=$3

lend() {
  mkdir -p "$root$2"
  mount --bind -o ro "$1" "$root$2"
}

cd "$root"
mkdir -p etc/default etc/snapper/configs etc/systemd/system mnt proc root run tmp var/lib var/log var/tmp
for name in bin sbin lib lib64; do
  if [[ -L /$name ]]; then cp -P "/$name" .; elif [[ -d /$name ]]; then lend "/$name" "/$name"; fi
done
cp -a /etc/{passwd,group,nsswitch.conf,ld.so.cache,alternatives,mke2fs.conf} etc
echo 'SNAPPER_CONFIGS=""' > etc/default/snapper
ln -s ../proc/self/mounts etc/mtab
lend /usr /usr
lend "$package" /opt/snapferry
lend "$(dirname "$node")/.." /opt/node
lend /dev /dev
lend /sys /sys
mount -t proc proc proc
mount -t tmpfs tmpfs dev/shm
mount -t tmpfs tmpfs run
# With this folder and SYSTEMD_OFFLINE, systemctl enables units as on a running system, and starts none.
mkdir -p run/systemd/system

mount -t tmpfs tmpfs usr/local/sbin
ln -s /opt/snapferry/bin/snapferry.js usr/local/sbin/snapferry
ln -s "/opt/node/bin/$(basename "$node")" usr/local/sbin/node
# No D-Bus runs here.
printf '#!/bin/sh\nexec /usr/bin/snapper --no-dbus "$@"\n' > usr/local/sbin/snapper
chmod +x usr/local/sbin/snapper

# Letting go of the old root frees the disks of other tests, and puts the host's files out of a page's reach.
mkdir run/old
pivot_root . run/old
umount --lazy /run/old
echo ready
exec cat
