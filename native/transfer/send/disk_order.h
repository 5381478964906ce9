#pragma once

#include "btrfs/snapshots/send_options.h"
#include "correction/piece.h"

namespace snapferry {

// A stream goes in the order of the files, which on a spinning disk costs a seek for each range. This holds the pieces
// back a window at a time, and fetches each window's data in one sweep over the disk: plain data into the page cache,
// and compressed extents into the pieces. Without `fetchAll` it fetches only what will be compared with the parent.
// It only ever affects speed, so what it cannot read is left for the reader to find.
PieceSource inDiskOrder(const SendOptions& send, bool fetchAll, PieceSource source);

}  // namespace snapferry
