#pragma once

#include <optional>
#include <set>
#include <string>

#include "base/cancel.h"

namespace snapferry {

// Where two read-only subvolumes may differ. Any other path is the same in both.
struct Differences {
  // Each as its directory, which is empty or ends with a slash, and its name.
  std::set<std::pair<std::string, std::string>> entries;
  // Each ends with a slash. Anything under these may differ.
  std::set<std::string> subtrees;
};

// Reads only the tree blocks that were written since the two parted. A send would do that too, but also looks for
// reflinks, which takes longer with each snapshot. Nothing if they are not related, or more than `mostInodes` differ.
std::optional<Differences> findDifferences(int one, int other, size_t mostInodes, const Cancel& cancel);

}  // namespace snapferry
