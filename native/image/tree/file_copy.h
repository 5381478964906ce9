#pragma once

#include <atomic>

#include "image/tree/walk.h"

namespace snapferry::image {

struct CopyControl {
  // Both trees are on one btrfs filesystem, so data can be shared.
  bool clone;
  const Cancel& cancel;
  std::atomic<uint64_t>& progress;
};

// Creates anything but a directory in the target. False if it has vanished from the source.
// The target directory must pass no xattrs on, and `group` is the one that it gives to new files.
bool copyEntry(const Directory& directory, const Entry& entry, gid_t group, const CopyControl& control);

}  // namespace snapferry::image
