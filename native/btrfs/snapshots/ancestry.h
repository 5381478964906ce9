#pragma once

#include "btrfs/subvolume.h"

namespace snapferry {

// The last generation in which two subvolumes of `fd`'s filesystem were still one. Nothing if they never were,
// or if a subvolume that linked them has been deleted.
std::optional<uint64_t> lastSharedGeneration(int fd, const SubvolumeInfo& one, const SubvolumeInfo& other);

}  // namespace snapferry
