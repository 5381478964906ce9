#pragma once

#include <optional>
#include <string>
#include <vector>

#include "btrfs/subvolume.h"

namespace snapferry {

struct NamedSubvolume {
  std::string path;
  SubvolumeInfo info;
};

// The subvolumes directly in `directory`, by tree search, or by opening each one where that is not permitted.
std::vector<NamedSubvolume> subvolumesIn(int directory);

// The subvolumes whose nearest enclosing subvolume is `id`, with paths from its root.
std::vector<NamedSubvolume> subvolumesNestedIn(int fd, uint64_t id);

// The ids of all subvolumes whose uuid or received_uuid is `uuid`.
std::vector<uint64_t> subvolumesWithUuid(int fd, const Uuid& uuid);

// The path from the top-level subvolume, which itself has the empty path; nothing for a deleted subvolume.
std::optional<std::string> subvolumePath(int fd, uint64_t id);

// Opens a subvolume of `fd`'s filesystem by file handle, so no mount has to show it. Invalid on failure.
Fd openSubvolumeById(int fd, uint64_t id);

}  // namespace snapferry
