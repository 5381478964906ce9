#pragma once

#include "transfer/pump/pump.h"
#include "transfer/send/sender.h"

namespace snapferry {

// The kernel's send, as checked blocks. When the process is stopped or the machine sleeps, the kernel begins its
// stream again, even in the middle of a command. This hides that, and yields empty blocks while it catches up.
BlockSource kernelSend(const SendOptions& send, const Cancel& cancel);

}  // namespace snapferry
