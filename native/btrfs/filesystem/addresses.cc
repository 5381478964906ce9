#include "btrfs/filesystem/addresses.h"

#include "btrfs/abi.h"
#include "btrfs/tree_search.h"

namespace snapferry {

std::vector<ExtentUse> usesOfAddress(int fd, uint64_t address, bool wholeExtent) {
  // The most that the kernel fills: room for 699,050 uses.
  std::vector<char> answer(16 * kMiB);
  btrfs_ioctl_logical_ino_args args{};
  args.logical = address;
  args.size = answer.size();
  args.flags = wholeExtent ? BTRFS_LOGICAL_INO_ARGS_IGNORE_OFFSET : 0;
  args.inodes = reinterpret_cast<uintptr_t>(answer.data());
  int result = ::ioctl(fd, BTRFS_IOC_LOGICAL_INO_V2, &args);
  // Before Linux 4.15 there is only the first version, which takes no flags.
  if (result < 0 && errno == ENOTTY && !wholeExtent) result = ::ioctl(fd, BTRFS_IOC_LOGICAL_INO, &args);
  check(result, "resolve the logical address");
  if (load<uint32_t>(answer.data() + offsetof(btrfs_data_container, elem_missed)) > 0) {
    throw systemError(EOVERFLOW, "list every file that shares the address");
  }
  std::vector<ExtentUse> uses(load<uint32_t>(answer.data() + offsetof(btrfs_data_container, elem_cnt)) / 3);
  for (size_t i = 0; i < uses.size(); ++i) {
    uses[i] = load<ExtentUse>(answer.data() + sizeof(btrfs_data_container) + i * sizeof(ExtentUse));
  }
  return uses;
}

std::vector<DeviceExtent> deviceExtents(int fd, uint64_t device) {
  std::vector<DeviceExtent> extents;
  searchTree(fd, TreeRange::of(BTRFS_DEV_TREE_OBJECTID, device, BTRFS_DEV_EXTENT_KEY), [&](const TreeItem& item) {
    extents.push_back({item.key.offset, item.field<uint64_t>(offsetof(btrfs_dev_extent, length))});
    return true;
  });
  return extents;
}

}  // namespace snapferry
