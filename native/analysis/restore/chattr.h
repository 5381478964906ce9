#pragma once

#include <string>
#include <vector>

#include "base/cancel.h"
#include "base/list_limit.h"

namespace snapferry {

// A send stream does not carry the flags that chattr sets, so they are recorded beside it.
struct FlaggedInode {
  uint64_t inode;
  std::string path;
  std::string letters;  // as chattr spells them
};

// The flagged inodes of a snapshot, given that an earlier one had `known` and was complete up to `generation`.
// With `skipNoCompress`, files' `m` is left out: on a compressing mount the kernel sets it by itself.
std::vector<FlaggedInode> findFlagged(int snapshot, uint64_t generation, const std::vector<uint64_t>& known,
                                      bool skipNoCompress, ListLimit limit, const Cancel& cancel);

// Gives `path` under `root` these flags and no others. NOCOW changes only on an empty file, so the data is written
// again from `base`, a read-only copy of the same tree. Without a base, a file with data keeps that flag as it is.
void applyFlags(int root, int base, const std::string& path, const std::string& letters, const Cancel& cancel);

}  // namespace snapferry
