#include "analysis/repairs.h"

#include "analysis/metadata_stream.h"
#include "base/files/xattr.h"
#include "btrfs/inode.h"
#include "stream/inode_tracker.h"

namespace snapferry {

Repairs findRepairs(const SendOptions& send, ListLimit limit, const Cancel& cancel) {
  Repairs repairs;
  repairs.rootModified = statOf(send.snapshot).st_mtim;
  if (send.parent < 0) return repairs;
  for (const char* name : {kDefaultAcl, kCompressionProperty}) {
    if (const auto value = readXattr(send.parent, name, "the parent")) repairs.rootXattrs[name] = *value;
  }
  InodeTracker tracker(send.parent, true);
  forEachMetadataCommand(send, cancel, [&](const Command& command) {
    tracker.follow(command);
    if (command.type() != CommandType::kChown) return;
    const std::optional<TrackedInode> inode = tracker.find(command.path());
    if (!inode || inode->isNew) return;
    const std::optional<InodeItem> item = readInode(send.snapshot, 0, inode->number);
    if (!item || S_ISDIR(item->mode) || (item->mode & (S_ISUID | S_ISGID)) == 0) return;
    const std::string path = inodePaths(send.snapshot, inode->number).at(0);
    limit.count(path);
    repairs.setIdFiles[path] = item->mode & 07777;
  });
  return repairs;
}

}  // namespace snapferry
