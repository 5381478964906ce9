#pragma once

#include "transfer/pump/pump.h"
#include "transfer/send/sender.h"

namespace snapferry {

// The same bytes as the kernel's corrected send of a snapshot with no parent, but faster: the kernel sends all but the
// file data, and several threads read that straight into place. Where they may not, the kernel's send takes over.
BlockSource fullSend(const SendOptions& send, const Cancel& cancel);

}  // namespace snapferry
