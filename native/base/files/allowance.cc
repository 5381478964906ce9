#include "base/files/allowance.h"

#include <sys/resource.h>

#include <algorithm>
#include <mutex>

#include "base/bytes.h"

namespace snapferry {
namespace {

std::mutex allowanceMutex;
size_t grantedDescriptors = 0;

// The other half is for locks, pipes, subvolumes and Node.
size_t descriptorsToShare() {
  constexpr rlim_t kPlenty = 1U << 20;
  rlimit limit{};
  return ::getrlimit(RLIMIT_NOFILE, &limit) < 0 ? 0 : static_cast<size_t>(std::min(limit.rlim_cur, kPlenty) / 2);
}

}  // namespace

DescriptorAllowance::DescriptorAllowance(size_t wanted) {
  const size_t all = descriptorsToShare();
  const std::lock_guard lock(allowanceMutex);
  count_ = std::min(wanted, static_cast<size_t>(backBy(all, grantedDescriptors)) / 4);
  grantedDescriptors += count_;
}

DescriptorAllowance::~DescriptorAllowance() {
  const std::lock_guard lock(allowanceMutex);
  grantedDescriptors -= count_;
}

}  // namespace snapferry
