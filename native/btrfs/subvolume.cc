#include "btrfs/subvolume.h"

#include <linux/magic.h>
#include <sys/vfs.h>

#include "base/error.h"
#include "btrfs/abi.h"
#include "btrfs/tree_search.h"

namespace snapferry {
namespace {

template <size_t Size>
void copyName(char (&field)[Size], const std::string& name) {
  if (name.size() > BTRFS_VOL_NAME_MAX) throw systemError(ENAMETOOLONG, "use the name", name);
  name.copy(field, name.size());
}

// Creating and snapshotting take the same arguments.
int createWith(unsigned long request, int directory, btrfs_ioctl_vol_args_v2& args, uint64_t qgroup) {
  constexpr size_t kHeaderWords = sizeof(btrfs_qgroup_inherit) / sizeof(uint64_t);
  std::array<uint64_t, kHeaderWords + 1> inherit{};
  if (qgroup != 0) {
    inherit[offsetof(btrfs_qgroup_inherit, num_qgroups) / sizeof(uint64_t)] = 1;
    inherit[kHeaderWords] = qgroup;
    args.flags |= BTRFS_SUBVOL_QGROUP_INHERIT;
    args.size = sizeof inherit;
    args.qgroup_inherit = reinterpret_cast<btrfs_qgroup_inherit*>(inherit.data());
  }
  return ::ioctl(directory, request, &args);
}

SubvolumeInfo parseRootItem(const TreeItem& item) {
  SubvolumeInfo info;
  info.id = item.key.object;
  info.uuid = item.field<Uuid>(offsetof(btrfs_root_item, uuid));
  info.parentUuid = item.field<Uuid>(offsetof(btrfs_root_item, parent_uuid));
  info.receivedUuid = item.field<Uuid>(offsetof(btrfs_root_item, received_uuid));
  info.generation = item.field<uint64_t>(offsetof(btrfs_root_item, generation));
  info.ctransid = item.field<uint64_t>(offsetof(btrfs_root_item, ctransid));
  info.otransid = item.field<uint64_t>(offsetof(btrfs_root_item, otransid));
  info.stransid = item.field<uint64_t>(offsetof(btrfs_root_item, stransid));
  info.rtransid = item.field<uint64_t>(offsetof(btrfs_root_item, rtransid));
  info.createdAt = item.timeAt(offsetof(btrfs_root_item, otime));
  info.changedAt = item.timeAt(offsetof(btrfs_root_item, ctime));
  info.receivedAt = item.timeAt(offsetof(btrfs_root_item, rtime));
  info.readOnly = (item.field<uint64_t>(offsetof(btrfs_root_item, flags)) & BTRFS_ROOT_SUBVOL_RDONLY) != 0;
  return info;
}

}  // namespace

bool isBtrfs(int fd) {
  struct statfs status {};
  check(::fstatfs(fd, &status), "identify the filesystem");
  return static_cast<uint32_t>(status.f_type) == BTRFS_SUPER_MAGIC;
}

bool isSubvolumeRoot(int fd) { return statOf(fd).st_ino == abi::kRootInode && isBtrfs(fd); }

bool isPlaceholder(int fd) { return statOf(fd).st_ino == BTRFS_EMPTY_SUBVOL_DIR_OBJECTID && isBtrfs(fd); }

uint64_t subvolumeId(int fd) {
  btrfs_ioctl_ino_lookup_args args{};
  args.objectid = abi::kRootInode;
  check(::ioctl(fd, BTRFS_IOC_INO_LOOKUP, &args), "identify the subvolume");
  return args.treeid;
}

std::vector<std::optional<SubvolumeInfo>> subvolumeInfosById(int fd, const std::vector<uint64_t>& ids) {
  // Passing over a few other subvolumes costs less than another search.
  constexpr uint64_t kWidestGap = 16;
  std::vector<std::optional<SubvolumeInfo>> infos(ids.size());
  for (size_t first = 0, last = 0; first < ids.size(); first = ++last) {
    while (last + 1 < ids.size() && ids[last + 1] - ids[last] <= kWidestGap) ++last;
    const TreeRange range{
        BTRFS_ROOT_TREE_OBJECTID, {ids[first], BTRFS_ROOT_ITEM_KEY, 0}, {ids[last], BTRFS_ROOT_ITEM_KEY, UINT64_MAX}};
    size_t next = first;
    searchTree(fd, range, [&](const TreeItem& item) {
      while (next <= last && ids[next] < item.key.object) ++next;
      if (next <= last && ids[next] == item.key.object && item.key.type == BTRFS_ROOT_ITEM_KEY) {
        if (item.field<uint32_t>(offsetof(btrfs_root_item, refs)) > 0) infos[next] = parseRootItem(item);
        ++next;
      }
      return next <= last;
    });
  }
  return infos;
}

std::optional<SubvolumeInfo> subvolumeInfoById(int fd, uint64_t id) { return subvolumeInfosById(fd, {id}).front(); }

SubvolumeInfo subvolumeInfo(int fd) {
  btrfs_ioctl_get_subvol_info_args args{};
  if (::ioctl(fd, BTRFS_IOC_GET_SUBVOL_INFO, &args) < 0) {
    // The ioctl came with Linux 4.18.
    const int number = errno;
    const auto info = number == ENOTTY ? subvolumeInfoById(fd, subvolumeId(fd)) : std::nullopt;
    if (!info) throw systemError(number, "describe the subvolume");
    return *info;
  }
  SubvolumeInfo info;
  info.id = args.treeid;
  info.uuid = Uuid::from(args.uuid);
  info.parentUuid = Uuid::from(args.parent_uuid);
  info.receivedUuid = Uuid::from(args.received_uuid);
  info.generation = args.generation;
  info.ctransid = args.ctransid;
  info.otransid = args.otransid;
  info.stransid = args.stransid;
  info.rtransid = args.rtransid;
  info.createdAt = {args.otime.sec, args.otime.nsec};
  info.changedAt = {args.ctime.sec, args.ctime.nsec};
  info.receivedAt = {args.rtime.sec, args.rtime.nsec};
  info.readOnly = (args.flags & BTRFS_ROOT_SUBVOL_RDONLY) != 0;
  return info;
}

void createSubvolume(int directory, const std::string& name, uint64_t qgroup) {
  btrfs_ioctl_vol_args_v2 args{};
  copyName(args.name, name);
  check(createWith(BTRFS_IOC_SUBVOL_CREATE_V2, directory, args, qgroup), "create the subvolume", name);
}

void createSnapshot(int source, int directory, const std::string& name, bool readOnly, uint64_t qgroup) {
  btrfs_ioctl_vol_args_v2 args{};
  args.fd = source;
  args.flags = readOnly ? BTRFS_SUBVOL_RDONLY : 0;
  copyName(args.name, name);
  check(createWith(BTRFS_IOC_SNAP_CREATE_V2, directory, args, qgroup), "create the snapshot", name);
}

void deleteSubvolume(int directory, const std::string& name) {
  btrfs_ioctl_vol_args args{};
  copyName(args.name, name);
  check(::ioctl(directory, BTRFS_IOC_SNAP_DESTROY, &args), "delete the subvolume", name);
}

void setReadOnly(int root, bool readOnly) {
  uint64_t flags = readOnly ? BTRFS_SUBVOL_RDONLY : 0;
  check(::ioctl(root, BTRFS_IOC_SUBVOL_SETFLAGS, &flags),
        readOnly ? "make the subvolume read-only" : "make the subvolume writable");
}

void markReceived(int root, const Uuid& uuid, uint64_t ctransid) {
  btrfs_ioctl_received_subvol_args args{};
  std::memcpy(args.uuid, uuid.raw.data(), uuid.raw.size());
  args.stransid = ctransid;
  check(::ioctl(root, BTRFS_IOC_SET_RECEIVED_SUBVOL, &args), "mark the subvolume as received");
}

}  // namespace snapferry
