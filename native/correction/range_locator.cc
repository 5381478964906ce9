#include "correction/range_locator.h"

#include "btrfs/filesystem/filesystem.h"

namespace snapferry {

RangeLocator::RangeLocator(const SendOptions& send)
    : send_(send),
      sectorSize_(filesystemInfo(send.snapshot).sectorSize),
      extents_(send.snapshot, send.firstGeneration()) {}

DataRange RangeLocator::locate(const Command& update, uint64_t inode) {
  DataRange data;
  data.path = update.path();
  data.range = rangeOf(update);
  // A send goes by inode number.
  const ExtentWindow::Found* found = inode == 0 || inode < inode_ ? nullptr : extents_.at(inode, data.range.start);
  if (found == nullptr || data.range.end > roundUp(found->extent.start + found->extent.length, sectorSize_))
    return data;
  if (std::exchange(inode_, inode) != inode) generation_ = found->inodeGeneration;
  if (generation_ == 0) generation_ = readInode(send_.snapshot, 0, inode).value_or(InodeItem()).generation;
  data.file = {inode, generation_};
  data.extent = found->extent;
  data.isEncoded = send_.goesEncoded(data.extent, data.range.length());
  if (data.extent.isInline) data.stored = extents_.inlineData(*found);
  return data;
}

}  // namespace snapferry
