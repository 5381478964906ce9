#pragma once

#include <string>
#include <vector>

#include "btrfs/inode.h"

namespace snapferry {

// Looks up a snapshot's extents in the order of a send, a window of the tree at a time.
class ExtentWindow {
 public:
  struct Found {
    uint64_t inode = 0;
    uint64_t inodeGeneration = 0;  // 0 if the inode's own item is not in the window
    FileExtent extent;
    size_t inlineAt = 0;
  };

  // Most of the extents that will be asked for lie in tree blocks from `generation` on. The others take a search each.
  ExtentWindow(int snapshot, uint64_t generation) : snapshot_(snapshot), generation_(generation) {}

  // The extent that holds that byte of the file, until the next call.
  const Found* at(uint64_t inode, uint64_t offset);
  // As it is stored.
  Bytes inlineData(const Found& found) const {
    return Bytes(&found == &stray_ ? strayData_ : inlineData_)
        .substr(found.inlineAt, static_cast<size_t>(found.extent.storedBytes));
  }

 private:
  using Position = std::pair<uint64_t, uint64_t>;
  void load(Position from);
  const Found* searchFor(Position wanted, uint64_t earliest);

  int snapshot_;
  uint64_t generation_;
  std::vector<Found> window_;
  std::string inlineData_;
  Position first_;
  Position last_;
  Found stray_;
  std::string strayData_;
};

}  // namespace snapferry
