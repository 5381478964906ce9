#pragma once

#include <cstdint>
#include <string>

#include "base/error.h"

namespace snapferry {

// Stops a list of paths from outgrowing the reply that must hold it.
class ListLimit {
 public:
  explicit ListLimit(uint64_t mostBytes = UINT64_MAX) : mostBytes_(mostBytes) {}

  void count(const std::string& path) {
    bytes_ += path.size() + kBytesBesideAPath;
    if (bytes_ > mostBytes_)
      throw Error(codes::kBadInput,
                  "the list of paths would be over the limit of " + std::to_string(mostBytes_) + " bytes");
  }
  void reset() { bytes_ = 0; }

 private:
  static constexpr uint64_t kBytesBesideAPath = 16;

  uint64_t mostBytes_;
  uint64_t bytes_ = 0;
};

}  // namespace snapferry
