#pragma once

#include "base/cancel.h"
#include "btrfs/snapshots/send_options.h"
#include "stream/block.h"

namespace snapferry {

// The same stream, with expectations before its END. They describe what the stream touched as the snapshot has it,
// read through the filesystem, and so owe nothing to the commands that they check.
BlockSource withExpectations(BlockSource stream, const SendOptions& send, const Cancel& cancel);

}  // namespace snapferry
