#pragma once

#include "btrfs/snapshots/send_options.h"
#include "correction/piece.h"

namespace snapferry {

// Gives each range of data what it can be compared with: the same place in the parent's version of the file, or else in
// the parent's file of the same path. Ranges with a counterpart are cut into parts of a few MiB. It reads only the
// trees.
PieceSource pairedWithParent(const SendOptions& send, PieceSource source);

}  // namespace snapferry
