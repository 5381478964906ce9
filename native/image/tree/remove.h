#pragma once

#include "image/tree/walk.h"

namespace snapferry::image {

// Removes a file or a whole directory, immutable ones too. It never goes into another filesystem or subvolume.
void removeEntry(int directory, const std::string& name, const std::string& path, const Cancel& cancel);

// Deletes what is excluded from the tree's source, which must be a snapshot made for that.
void removeExcluded(const Tree& tree, const Cancel& cancel);

// Runs `change`, and puts the directory's times back.
void keepingTimes(int directory, const std::function<void()>& change);

}  // namespace snapferry::image
