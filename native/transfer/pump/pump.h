#pragma once

#include <atomic>
#include <optional>
#include <vector>

#include "base/cancel.h"
#include "stream/sink.h"

namespace snapferry {

struct PumpResult {
  std::optional<Error> sourceFailure;
  // One for each sink. A sink that was sound when the source failed has none of its own.
  std::vector<std::optional<Error>> sinkFailures;
};

// Reads the source once and feeds every sink. A sink that fails drops out and the others go on.
// Each sink runs on a thread of its own.
PumpResult pump(const BlockSource& source, const std::vector<Sink*>& sinks, const Cancel& cancel);

}  // namespace snapferry
