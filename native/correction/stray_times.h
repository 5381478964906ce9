#pragma once

#include "btrfs/snapshots/send_options.h"
#include "stream/inode_tracker.h"

namespace snapferry {

// Where the snapshot has given a deleted directory's number to another inode, as after a rollback, the kernel can send
// that directory's times after its removal. Every receiver stops at such a command, so it is left out.
bool areTimesOfDeleted(Bytes path, const std::optional<TrackedInode>& inode, const SendOptions& send,
                       InodeTracker& tracker);

}  // namespace snapferry
