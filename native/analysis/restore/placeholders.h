#pragma once

#include <string>
#include <vector>

#include "base/cancel.h"

namespace snapferry {

// Where a snapshot has an empty, unusable directory in place of a nested subvolume.
std::vector<std::string> findPlaceholders(int snapshot, const Cancel& cancel);

// These follow no symlink, and leave the times of the directories that were there.
void removePlaceholder(int root, const std::string& path);
// Makes the directories of `path` that are missing, each with the owner and permissions of the one above it.
void makeStandIn(int root, const std::string& path);

// Moves the subvolume at `path` under `from` to the same place under `to`, where an empty directory stands in for it.
void moveOver(int from, int to, const std::string& path);

}  // namespace snapferry
