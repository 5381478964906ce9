#pragma once

#include <map>
#include <vector>

#include "base/files/file_range.h"
#include "btrfs/inode.h"

namespace snapferry {

struct SendOptions {
  int snapshot = -1;
  int parent = -1;
  std::vector<int> cloneSources;
  uint32_t version = 1;
  bool compressed = false;
  bool noData = false;
  // The receiver's copy of the parent may come from an uncorrected stream. See correction/parent_healer.h.
  bool healParent = false;
  // By inode: what cannot be trusted in the receiver's copy of the parent, and so must not be built on.
  std::map<uint64_t, FileRanges> damagedInParent = {};
  // Compare data with the parent's, and send only what differs. Needs a parent. See transfer/delta.
  bool delta = false;

  // The oldest generation whose changes are sent, if the parent is an ancestor.
  uint64_t firstGeneration() const;
  // The most data that the kernel puts in one WRITE.
  uint64_t largestWrite() const;
  // The kernel sends a whole compressed extent only if that is no longer than the part of it that is wanted.
  // We also send an inline one decoded if the file goes on after it.
  bool goesEncoded(const FileExtent& extent, uint64_t wanted) const {
    return compressed && extent.isCompressed() && extent.storedBytes <= wanted && wanted <= extent.length;
  }
};

}  // namespace snapferry
