#pragma once

#include <algorithm>
#include <mutex>
#include <string>
#include <vector>

namespace snapferry {

struct Finding {
  std::string path;
  std::string problem;
};

// What a check found wrong, from any thread.
class Findings {
 public:
  static constexpr size_t kMost = 1000;

  void add(std::string path, std::string problem) {
    const std::lock_guard lock(mutex_);
    if (found_.size() < kMost) found_.push_back({std::move(path), std::move(problem)});
  }

  std::vector<Finding> take() {
    std::sort(found_.begin(), found_.end(),
              [](const Finding& one, const Finding& other) { return one.path < other.path; });
    return std::move(found_);
  }

 private:
  std::mutex mutex_;
  std::vector<Finding> found_;
};

}  // namespace snapferry
