#include "btrfs/file_map.h"

#include "btrfs/abi.h"

namespace snapferry {
namespace {

constexpr uint64_t kWasPreallocated = 1U << 4;

TreeRange extentsOf(uint64_t inode, uint64_t generation) {
  return {0, {inode, BTRFS_EXTENT_DATA_KEY, 0}, {inode, BTRFS_EXTENT_DATA_KEY, UINT64_MAX}, generation};
}

}  // namespace

FileRanges FileMap::data(uint64_t inode) const {
  FileRanges found;
  searchTree(snapshot_, extentsOf(inode, 0), [&](const TreeItem& item) {
    if (const FileExtent extent = FileExtent::parse(item); extent.hasData()) found.add(rangeOf(extent));
    return true;
  });
  return found;
}

FileRanges FileMap::blanks(uint64_t inode, const InodeItem& item, uint64_t generation) const {
  const uint64_t end = roundUp(item.size, sectorSize_);
  if (item.allocatedBytes < item.size || (item.flags & kWasPreallocated) != 0) return data(inode).gapsIn({0, end});
  // A clone can bring a preallocated range without the flag.
  FileRanges found;
  searchTree(snapshot_, extentsOf(inode, generation), [&](const TreeItem& each) {
    const FileExtent extent = FileExtent::parse(each);
    if (!extent.hasData()) found.add({extent.start, std::min(rangeOf(extent).end, end)});
    return true;
  });
  return found;
}

}  // namespace snapferry
