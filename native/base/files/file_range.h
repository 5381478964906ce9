#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

namespace snapferry {

// Bytes of a file, from `start` up to `end`.
struct FileRange {
  uint64_t start = 0;
  uint64_t end = 0;

  uint64_t length() const { return end - start; }
};

// In order, and apart from one another.
class FileRanges {
 public:
  // `range` must not start before the last one that was added.
  void add(FileRange range) {
    if (range.start >= range.end) return;
    if (list_.empty() || list_.back().end < range.start) return list_.push_back(range);
    list_.back().end = std::max(list_.back().end, range.end);
  }

  bool contains(uint64_t offset) const {
    const auto found = firstEndingAfter(offset);
    return found != list_.end() && found->start <= offset;
  }

  FileRanges overlapWith(const FileRanges& other) const {
    FileRanges shared;
    for (const FileRange& own : list_) {
      for (auto each = other.firstEndingAfter(own.start); each != other.end() && each->start < own.end; ++each)
        shared.add({std::max(own.start, each->start), std::min(own.end, each->end)});
    }
    return shared;
  }

  // The parts of `whole` that none of these covers.
  FileRanges gapsIn(FileRange whole) const {
    FileRanges gaps;
    for (auto each = firstEndingAfter(whole.start); each != end() && each->start < whole.end; ++each) {
      gaps.add({whole.start, each->start});
      whole.start = each->end;
    }
    gaps.add(whole);
    return gaps;
  }

  bool empty() const { return list_.empty(); }
  std::vector<FileRange>::const_iterator begin() const { return list_.begin(); }
  std::vector<FileRange>::const_iterator end() const { return list_.end(); }

 private:
  std::vector<FileRange>::const_iterator firstEndingAfter(uint64_t offset) const {
    return std::partition_point(begin(), end(), [&](const FileRange& each) { return each.end <= offset; });
  }

  std::vector<FileRange> list_;
};

}  // namespace snapferry
