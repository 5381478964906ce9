#pragma once

#include "base/files/file_range.h"
#include "btrfs/inode.h"

namespace snapferry {

// Where the files of a snapshot have data, in whole sectors. It reads only the tree.
class FileMap {
 public:
  FileMap(int snapshot, uint64_t sectorSize) : snapshot_(snapshot), sectorSize_(sectorSize) {}

  FileRanges data(uint64_t inode) const;
  // The holes and preallocated ranges up to the file's end. A file that seems to have neither is searched only where
  // it changed in or after `generation`, so that a small change to a large one stays cheap.
  FileRanges blanks(uint64_t inode, const InodeItem& item, uint64_t generation) const;

  FileRange rangeOf(const FileExtent& extent) const {
    return {extent.start, roundUp(extent.start + extent.length, sectorSize_)};
  }

 private:
  int snapshot_;
  uint64_t sectorSize_;
};

}  // namespace snapferry
