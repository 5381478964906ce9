#pragma once

#include "stream/position.h"
#include "transfer/pump/pump.h"

namespace snapferry {

// Passes on a stream's header and first command and everything from `checkpoint` on. What lies between is
// dropped, and yields empty blocks. Fails before passing anything if that part differs from the checkpoint's.
BlockSource resumeAt(BlockSource source, StreamPosition checkpoint);

// Gives another source of the same stream in place of one that has failed, or throws.
using Successor = std::function<BlockSource(const Error& failure)>;

// One unbroken stream from `first` and its successors, each of which is taken up where the last one stopped.
BlockSource withSuccessors(BlockSource first, Successor successor);

}  // namespace snapferry
