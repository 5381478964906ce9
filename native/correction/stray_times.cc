#include "correction/stray_times.h"

#include <cinttypes>
#include <cstdio>

#include "btrfs/abi.h"

namespace snapferry {
namespace {

bool isDeleted(uint64_t inode, const SendOptions& send) {
  const std::optional<InodeItem> before = readInode(send.parent, 0, inode);
  const std::optional<InodeItem> after = readInode(send.snapshot, 0, inode);
  // The two roots are one directory, whenever each was made.
  return before && inode != abi::kRootInode && (!after || after->links == 0 || after->generation != before->generation);
}

}  // namespace

bool areTimesOfDeleted(Bytes path, const std::optional<TrackedInode>& inode, const SendOptions& send,
                       InodeTracker& tracker) {
  if (send.parent < 0) return false;
  if (inode) return !inode->isNew && isDeleted(inode->number, send);
  // The kernel's name for what it has moved aside: o<inode>-<generation>-<count>, in the root.
  const std::string first(path.substr(0, path.find('/')));
  uint64_t number = 0;
  uint64_t generation = 0;
  Stat status{};
  return std::sscanf(first.c_str(), "o%" SCNu64 "-%" SCNu64 "-", &number, &generation) == 2 && !tracker.find(first) &&
         readStatus(send.snapshot, first.c_str(), &status, AT_SYMLINK_NOFOLLOW) < 0 &&
         readInode(send.parent, 0, number).value_or(InodeItem()).generation == generation && isDeleted(number, send);
}

}  // namespace snapferry
