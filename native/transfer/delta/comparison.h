#pragma once

#include "btrfs/snapshots/send_options.h"
#include "correction/piece.h"

namespace snapferry {

// Compares paired ranges with the parent, sector by sector. What is equal is left out where the receiver's file has it
// already, and is otherwise cloned from the parent. The result depends only on the two snapshots, so it can be resumed.
PieceSource withoutRepeats(const SendOptions& send, PieceSource paired);

}  // namespace snapferry
