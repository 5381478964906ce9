#include "receiver/relatives.h"

#include "base/error.h"
#include "base/files/beneath.h"
#include "btrfs/inode.h"
#include "btrfs/snapshots/listing.h"
#include "btrfs/snapshots/seal.h"

namespace snapferry {
namespace {

// Transids differ on relays and restores, so a match is preferred but not required. 0 is unusable.
int suitability(int root, const Uuid& uuid, uint64_t ctransid) {
  const SubvolumeInfo info = subvolumeInfo(root);
  if (!info.readOnly || uuid.isNull()) return 0;
  if (info.receivedUuid == uuid) return changedSinceSeal(root, info) ? 0 : info.stransid == ctransid ? 2 : 1;
  return info.uuid == uuid && (info.ctransid == ctransid || !changedSinceSeal(root, info)) ? 1 : 0;
}

// Opens subvolume `id` if it lies under `directory`. Paths here count from the top-level subvolume,
// so bind mounts and subvol= mounts make no difference.
Fd openUnder(int directory, uint64_t id) {
  const auto wanted = subvolumePath(directory, id);
  const auto base = subvolumePath(directory, subvolumeId(directory));
  if (!wanted || !base) return {};
  const std::string prefix =
      *base + (base->empty() ? "" : "/") + directoryPrefix(directory, 0, statOf(directory).st_ino);
  Fd root;
  if (startsWith(*wanted + "/", prefix)) {
    attempt([&] { root = openDirectoryBeneath(directory, (*wanted + "/").substr(prefix.size())); });
  }
  return root && isSubvolumeRoot(root.get()) && subvolumeId(root.get()) == id ? std::move(root) : Fd();
}

}  // namespace

int Relatives::find(const Uuid& uuid, uint64_t ctransid) {
  Fd& best = found_[std::string(uuid.bytes())];
  if (best) return best.get();
  int bestSuitability = 0;
  for (Fd& candidate : candidates(uuid)) {
    const int value = suitability(candidate.get(), uuid, ctransid);
    if (value <= bestSuitability) continue;
    bestSuitability = value;
    best = std::move(candidate);
  }
  if (best) return best.get();
  throw Error(codes::kParentMissing, "the stream needs the parent or clone source " + uuid.text() +
                                         ", and no read-only, unchanged copy of it is within reach");
}

std::vector<Fd> Relatives::candidates(const Uuid& uuid) const {
  std::vector<Fd> roots;
  if (scope_.only) {
    for (const int root : *scope_.only) roots.push_back(duplicate(root));
    return roots;
  }
  for (const uint64_t id : subvolumesWithUuid(destination_, uuid)) {
    if (Fd root = open(id)) roots.push_back(std::move(root));
  }
  return roots;
}

Fd Relatives::open(uint64_t id) const {
  Fd root = openUnder(destination_, id);
  if (root || scope_.confined) return root;
  if (scope_.mountRoot >= 0) root = openUnder(scope_.mountRoot, id);
  return root ? std::move(root) : openSubvolumeById(destination_, id);
}

}  // namespace snapferry
