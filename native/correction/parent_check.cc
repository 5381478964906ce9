#include "correction/parent_check.h"

#include "btrfs/abi.h"
#include "btrfs/snapshots/ancestry.h"

namespace snapferry {

ParentCheck::ParentCheck(const SendOptions& send) {
  if (send.parent < 0) return;
  const SubvolumeInfo snapshot = subvolumeInfo(send.snapshot);
  const SubvolumeInfo parent = subvolumeInfo(send.parent);
  const std::optional<uint64_t> shared = lastSharedGeneration(send.snapshot, snapshot, parent);
  soundUpTo_ = shared_ = shared.value_or(0);
  // Pruning cuts the line between backups. Their forebears were received one after another, never side by side.
  if (!shared && !snapshot.receivedUuid.isNull() && !parent.receivedUuid.isNull())
    soundUpTo_ = std::min(snapshot.otransid, parent.otransid);
  // The usual case: one of them has nothing that the other's past lacks.
  if (std::min(snapshot.ctransid, parent.ctransid) <= soundUpTo_) return;
  older_ = send.parent;
  newer_ = send.snapshot;
  if (snapshot.ctransid < parent.ctransid) std::swap(older_, newer_);
  scan_.emplace(older_, soundUpTo_ + 1);
}

bool ParentCheck::step() {
  return scan_ && scan_->step([this](const TreeItem& item) {
    if (item.key.type == BTRFS_INODE_ITEM_KEY) check(item);
  });
}

void ParentCheck::check(const TreeItem& item) const {
  const uint64_t number = item.key.object;
  const InodeItem one = InodeItem::parse(item);
  if (one.transid <= soundUpTo_ || one.links == 0) return;
  bool isMistaken = false;
  searchTree(newer_, TreeRange::of(0, number, BTRFS_INODE_ITEM_KEY), [&](const TreeItem& twin) {
    const InodeItem other = InodeItem::parse(twin);
    if (other.generation != one.generation || other.links == 0) return false;
    const bool seemsUnchanged = item.data == twin.data;
    // No command changes a file's type, its device number or a symlink's target.
    isMistaken = ((one.mode ^ other.mode) & S_IFMT) != 0 || one.device != other.device ||
                 ((seemsUnchanged || S_ISLNK(one.mode)) && !haveSameExtents(older_, newer_, number)) ||
                 (seemsUnchanged && !haveSameNamesAndXattrs(older_, newer_, number));
    return false;
  });
  if (!isMistaken) return;
  throw Error(codes::kParentMissing, "the parent cannot be built on: the kernel would take " +
                                         quote(inodePaths(newer_, number).at(0)) +
                                         " for a different file that was written at the same moment");
}

}  // namespace snapferry
