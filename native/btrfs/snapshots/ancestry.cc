#include "btrfs/snapshots/ancestry.h"

#include "btrfs/snapshots/listing.h"

namespace snapferry {
namespace {

// A step on the way from a subvolume back through those that it was made from.
struct Ancestor {
  Uuid uuid;
  uint64_t leftAt = UINT64_MAX;       // when the line that led here branched off
  std::optional<SubvolumeInfo> info;  // none if it is gone

  uint64_t madeAt() const { return info ? info->otransid : 0; }
};

Ancestor originOf(int fd, const SubvolumeInfo& child) {
  Ancestor origin{child.parentUuid, child.otransid, std::nullopt};
  for (const uint64_t id : subvolumesWithUuid(fd, origin.uuid)) {
    const std::optional<SubvolumeInfo> info = subvolumeInfoById(fd, id);
    if (info && info->uuid == origin.uuid && info->id < child.id) origin.info = info;
  }
  return origin;
}

}  // namespace

std::optional<uint64_t> lastSharedGeneration(int fd, const SubvolumeInfo& one, const SubvolumeInfo& other) {
  Ancestor first{one.uuid, UINT64_MAX, one};
  Ancestor second{other.uuid, UINT64_MAX, other};
  while (first.uuid != second.uuid) {
    Ancestor& younger = first.madeAt() > second.madeAt() ? first : second;
    if (!younger.info || younger.info->parentUuid.isNull()) return std::nullopt;
    younger = originOf(fd, *younger.info);
  }
  return std::min(first.leftAt, second.leftAt);
}

}  // namespace snapferry
