#pragma once

#include <algorithm>
#include <mutex>
#include <string>
#include <vector>

#include "base/bytes.h"

namespace snapferry {

// The xattrs that may be left out when the target rejects them, and the record of where that happened.
class XattrSkips {
 public:
  struct Skip {
    std::string path;
    std::string name;
  };
  static constexpr size_t kMaxListed = 1000;

  explicit XattrSkips(std::vector<std::string> names = {}) : names_(std::move(names)) {}

  // Records the skip if it is allowed.
  bool allow(Bytes path, const std::string& name) {
    if (std::find(names_.begin(), names_.end(), name) == names_.end()) return false;
    const std::lock_guard lock(mutex_);
    if (++count_ <= kMaxListed) listed_.push_back({std::string(path), name});
    return true;
  }

  // Read these after the receive.
  uint64_t count() const { return count_; }
  const std::vector<Skip>& listed() const { return listed_; }

 private:
  const std::vector<std::string> names_;
  std::mutex mutex_;
  uint64_t count_ = 0;
  std::vector<Skip> listed_;
};

}  // namespace snapferry
