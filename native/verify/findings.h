#pragma once

#include <algorithm>
#include <array>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "base/files/file_range.h"

namespace snapferry {

struct Finding {
  std::string path;
  std::string problem;
  // Set if all that is wrong is the data in these ranges. Of several names of a file, only the first may have them.
  std::optional<FileRanges> lost = std::nullopt;
  // The fault lies with what the copy was compared with.
  bool isOfOriginal = false;
};

// What a check found wrong, from any thread.
class Findings {
 public:
  static constexpr size_t kMost = 1000;

  void add(std::string path, std::string problem) { add({std::move(path), std::move(problem)}); }

  // Those of the original are counted apart, so that they cannot crowd the copy's out.
  void add(Finding finding) {
    const std::lock_guard lock(mutex_);
    if (++counts_.at(finding.isOfOriginal ? 1 : 0) <= kMost) found_.push_back(std::move(finding));
  }

  std::vector<Finding> take() {
    std::sort(found_.begin(), found_.end(),
              [](const Finding& one, const Finding& other) { return one.path < other.path; });
    return std::move(found_);
  }

 private:
  std::mutex mutex_;
  std::vector<Finding> found_;
  std::array<size_t, 2> counts_{};
};

}  // namespace snapferry
