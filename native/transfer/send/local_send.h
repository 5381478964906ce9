#pragma once

#include "transfer/pump/pump.h"
#include "transfer/send/sender.h"

namespace snapferry {

// The same bytes as the kernel's corrected send, but faster: the kernel sends all but the file data, and threads read
// that straight into place. Where they may not, the kernel's send takes over.
BlockSource localSend(const SendOptions& send, const Cancel& cancel);

}  // namespace snapferry
