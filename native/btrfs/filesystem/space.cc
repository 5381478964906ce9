#include "btrfs/filesystem/space.h"

#include <algorithm>

#include "btrfs/abi.h"
#include "btrfs/filesystem/filesystem.h"
#include "btrfs/tree_search.h"

namespace snapferry {
namespace {

struct Profile {
  uint64_t flag;
  const char* name;
  double copies;
  double parityDevices;
};

constexpr std::array<Profile, 8> kProfiles{{
    {BTRFS_BLOCK_GROUP_RAID0, "raid0", 1, 0},
    {BTRFS_BLOCK_GROUP_RAID1, "raid1", 2, 0},
    {BTRFS_BLOCK_GROUP_DUP, "dup", 2, 0},
    {BTRFS_BLOCK_GROUP_RAID10, "raid10", 2, 0},
    {BTRFS_BLOCK_GROUP_RAID5, "raid5", 1, 1},
    {BTRFS_BLOCK_GROUP_RAID6, "raid6", 1, 2},
    {1U << 9, "raid1c3", 3, 0},
    {1U << 10, "raid1c4", 4, 0},
}};

}  // namespace

std::vector<Allocation> readAllocation(int fd) {
  // Three kinds in nine profiles, mixed chunks and the reserve all fit.
  constexpr size_t kSlots = 64;
  alignas(btrfs_ioctl_space_args)
      std::array<char, sizeof(btrfs_ioctl_space_args) + kSlots * sizeof(btrfs_ioctl_space_info)>
          memory{};
  auto* args = reinterpret_cast<btrfs_ioctl_space_args*>(memory.data());
  args->space_slots = kSlots;
  check(::ioctl(fd, BTRFS_IOC_SPACE_INFO, args), "measure the filesystem's space");
  std::vector<Allocation> chunks;
  for (size_t i = 0; i < args->total_spaces; ++i) {
    const auto info = load<btrfs_ioctl_space_info>(memory.data() + sizeof *args + i * sizeof(btrfs_ioctl_space_info));
    Allocation chunk{info.flags, "single", 1, info.total_bytes, info.used_bytes};
    for (const Profile& profile : kProfiles) {
      if ((info.flags & profile.flag) == 0) continue;
      const auto devices = profile.parityDevices > 0 ? static_cast<double>(readDevices(fd).size()) : 1;
      chunk.profile = profile.name;
      chunk.copies = profile.copies * devices / std::max(devices - profile.parityDevices, 1.0);
    }
    chunks.push_back(chunk);
  }
  return chunks;
}

std::vector<Device> readDevices(int fd) {
  std::vector<Device> devices;
  const uint64_t highest = filesystemInfo(fd).highestDeviceId;
  for (uint64_t id = 1; id <= highest; ++id) {
    btrfs_ioctl_dev_info_args info{};
    info.devid = id;
    if (::ioctl(fd, BTRFS_IOC_DEV_INFO, &info) < 0) {
      if (errno == ENODEV) continue;
      throw systemError(errno, "describe a device");
    }
    Device device{id, reinterpret_cast<const char*>(info.path), info.total_bytes, info.bytes_used};
    btrfs_ioctl_get_dev_stats stats{};
    stats.devid = id;
    stats.nr_items = device.errors.size();
    if (::ioctl(fd, BTRFS_IOC_GET_DEV_STATS, &stats) == 0) {
      std::copy_n(stats.values, device.errors.size(), device.errors.begin());
    }
    devices.push_back(std::move(device));
  }
  return devices;
}

std::vector<uint64_t> pendingDeletions(int fd) {
  std::vector<uint64_t> ids;
  searchTree(fd, TreeRange::of(BTRFS_ROOT_TREE_OBJECTID, BTRFS_ORPHAN_OBJECTID, BTRFS_ORPHAN_ITEM_KEY),
             [&](const TreeItem& item) {
               ids.push_back(item.key.offset);
               return true;
             });
  return ids;
}

}  // namespace snapferry
