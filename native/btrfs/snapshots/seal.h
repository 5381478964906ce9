#pragma once

#include "btrfs/subvolume.h"

namespace snapferry {

// Whether a subvolume's files were changed after it was received, or else made. `fd` is anywhere on its filesystem.
//
// The transids alone cannot tell: btrfs receive marks a subvolume before its data is written back, and writeback and
// deduplication both raise ctransid. Neither touches a file's ctime, as every real change does.
// Where the files cannot be looked at, a raised ctransid counts as a change.
bool changedSinceSeal(int fd, const SubvolumeInfo& info);

struct SealCheck {
  bool changed = false;
  // How many inodes had to be looked at.
  uint64_t inodes = 0;
};
SealCheck checkSeal(int fd, const SubvolumeInfo& info);

}  // namespace snapferry
