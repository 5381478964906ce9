#pragma once

#include "base/cancel.h"
#include "btrfs/snapshots/send_options.h"
#include "correction/piece.h"

namespace snapferry {

// All of a stream but its file data, which the pieces say where to find. A transfer reads that data, and an estimate
// only adds it up, so the two agree. With `fetchAll`, the data is fetched from the disk before its pieces come out.
PieceSource outlineOf(const SendOptions& send, bool fetchAll, const Cancel& cancel);

}  // namespace snapferry
