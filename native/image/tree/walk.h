#pragma once

#include <functional>
#include <string>
#include <vector>

#include "base/cancel.h"
#include "image/tree/entry.h"
#include "image/tree/excludes.h"

namespace snapferry::image {

// A directory of the source, and its counterpart if the walk has a target.
struct Directory {
  Fd source;
  Fd target;
  // From the root, with a slash at both ends.
  std::string path;
  Excludes excludes;

  // What belongs in a copy: not what is excluded, nor other subvolumes.
  std::vector<Entry> wantedEntries(const std::function<bool(const std::string& name)>& filter = {}) const;
};

struct Tree {
  int source = -1;
  int target = -1;
  Excludes excludes;
};

// Returns the subdirectories to go into.
using Visit = std::function<std::vector<std::string>(const Directory&)>;

// Visits directories on several threads, each before its children. Those that vanish meanwhile are passed over.
void walk(const Tree& tree, const Cancel& cancel, const Visit& visit);

}  // namespace snapferry::image
