#pragma once

#include <atomic>

#include "base/cancel.h"
#include "verify/findings.h"

namespace snapferry {

// Compares two trees in names, type, mode, owner, mtime, hard links, xattrs and content.
// Data is read from the disk, not from the cache. Throws EIO if either tree's metadata cannot be read.
std::vector<Finding> compareTrees(int original, int copy, const std::vector<std::string>& ignoredXattrs,
                                  const Cancel& cancel, std::atomic<uint64_t>& bytesRead);

}  // namespace snapferry
