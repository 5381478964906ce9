#include "btrfs/extent_window.h"

#include <algorithm>

#include "btrfs/abi.h"

namespace snapferry {
namespace {

constexpr size_t kItemsInWindow = 4096;

Bytes inlineDataOf(const TreeItem& item) { return item.data.substr(offsetof(btrfs_file_extent_item, disk_bytenr)); }

bool holdsByte(const ExtentWindow::Found& found, uint64_t inode, uint64_t offset) {
  return found.inode == inode && offset < found.extent.start + found.extent.length;
}

}  // namespace

const ExtentWindow::Found* ExtentWindow::at(uint64_t inode, uint64_t offset) {
  const Position wanted{inode, offset};
  if (wanted < first_ || wanted > last_) load(wanted);
  const auto after = std::partition_point(window_.begin(), window_.end(), [&](const Found& each) {
    return Position{each.inode, each.extent.start} <= wanted;
  });
  if (after != window_.begin() && holdsByte(*std::prev(after), inode, offset)) return &*std::prev(after);
  if (stray_.extent.start <= offset && holdsByte(stray_, inode, offset)) return &stray_;
  // The kernel searches only forwards, so this looks ever further back.
  for (uint64_t back = 0;; back = std::max<uint64_t>(16 * back, kMiB)) {
    const Found* last = searchFor(wanted, backBy(offset, back));
    if (last != nullptr) return holdsByte(*last, inode, offset) ? last : nullptr;
    if (back >= offset) return nullptr;
  }
}

// The last extent that starts between `earliest` and `wanted`.
const ExtentWindow::Found* ExtentWindow::searchFor(Position wanted, uint64_t earliest) {
  const auto [inode, offset] = wanted;
  const Found* last = nullptr;
  searchTree(snapshot_, {0, {inode, BTRFS_EXTENT_DATA_KEY, earliest}, {inode, BTRFS_EXTENT_DATA_KEY, offset}},
             [&](const TreeItem& item) {
               stray_ = {item.key.object, 0, FileExtent::parse(item), 0};
               if (stray_.extent.isInline) strayData_ = inlineDataOf(item);
               last = &stray_;
               return true;
             });
  return last;
}

void ExtentWindow::load(Position from) {
  window_.clear();
  inlineData_.clear();
  first_ = from;
  last_ = {BTRFS_LAST_FREE_OBJECTID, UINT64_MAX};
  TreeRange range = TreeRange::ofFiles(generation_);
  range.first = {from.first, BTRFS_EXTENT_DATA_KEY, from.second};
  size_t seen = 0;
  Found file;
  searchTree(snapshot_, range, [&](const TreeItem& item) {
    const bool isExtent = item.key.type == BTRFS_EXTENT_DATA_KEY;
    if (item.key.object != file.inode) file = {item.key.object, 0, {}, 0};
    if (item.key.type == BTRFS_INODE_ITEM_KEY) file.inodeGeneration = InodeItem::parse(item).generation;
    if (isExtent) {
      window_.push_back({file.inode, file.inodeGeneration, FileExtent::parse(item), inlineData_.size()});
      if (window_.back().extent.isInline) inlineData_ += inlineDataOf(item);
    }
    if (++seen < kItemsInWindow) return true;
    last_ = isExtent ? Position{item.key.object, item.key.offset} : Position{item.key.object - 1, UINT64_MAX};
    return false;
  });
}

}  // namespace snapferry
