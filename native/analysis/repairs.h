#pragma once

#include "base/list_limit.h"
#include "transfer/mender.h"
#include "transfer/send/sender.h"

namespace snapferry {

// Finds what the mender must know about a send and cannot read from its stream.
Repairs findRepairs(const SendOptions& send, ListLimit limit, const Cancel& cancel);

}  // namespace snapferry
