#pragma once

#include <algorithm>
#include <chrono>

#include "base/cancel.h"

namespace snapferry {

class RateLimit {
 public:
  // A rate of 0 is no limit.
  RateLimit(uint64_t bytesPerSecond, const Cancel& cancel) : rate_(bytesPerSecond), cancel_(cancel) {}

  // How much of `wanted` to move in one step, so that the flow stays smooth.
  size_t slice(size_t wanted) const {
    return rate_ == 0 ? wanted : static_cast<size_t>(std::min<uint64_t>(wanted, rate_ / 10 + 1));
  }

  // Waits until `bytes` more are within the rate. Idle time earns at most a tenth of a second of credit.
  void spend(size_t bytes) {
    using namespace std::chrono;
    if (rate_ == 0) return;
    const steady_clock::time_point now = steady_clock::now();
    due_ = std::max(due_, now - milliseconds(100)) + nanoseconds(uint64_t{bytes} * 1'000'000'000 / rate_);
    if (due_ > now) cancel_.sleep(duration_cast<milliseconds>(due_ - now));
  }

 private:
  uint64_t rate_;
  const Cancel& cancel_;
  std::chrono::steady_clock::time_point due_ = std::chrono::steady_clock::now();
};

}  // namespace snapferry
