#pragma once

#include "btrfs/extent_window.h"
#include "btrfs/snapshots/send_options.h"
#include "correction/piece.h"

namespace snapferry {

// Finds the data that an UPDATE_EXTENT of a no-data send stands for.
class RangeLocator {
 public:
  explicit RangeLocator(const SendOptions& send);

  // The result has no inode unless that file has one extent for the whole range, as the file that the kernel meant
  // does.
  DataRange locate(const Command& update, uint64_t inode);

 private:
  const SendOptions& send_;
  const uint64_t sectorSize_;
  ExtentWindow extents_;
  uint64_t inode_ = 0;
  uint64_t generation_ = 0;
};

}  // namespace snapferry
