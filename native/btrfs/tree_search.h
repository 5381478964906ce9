#pragma once

#include <cstdint>
#include <functional>
#include <utility>

#include "base/bytes.h"
#include "base/error.h"
#include "base/status.h"

namespace snapferry {

using Timestamp = std::pair<int64_t, uint32_t>;  // seconds and nanoseconds

inline FileTime asFileTime(Timestamp time) { return {time.first, time.second}; }

struct TreeKey {
  uint64_t object = 0;
  uint32_t type = 0;
  uint64_t offset = 0;
};

struct TreeItem {
  TreeKey key;
  Bytes data;

  // The field at byte `at`. Zero past the end, since old items lack later fields.
  template <typename Value>
  Value field(size_t at) const {
    return at + sizeof(Value) <= data.size() ? load<Value>(data.data() + at) : Value{};
  }
  Timestamp timeAt(size_t at) const { return {field<int64_t>(at), field<uint32_t>(at + sizeof(int64_t))}; }
};

// Every item from `first` to `last` in key order. Between two objects that includes items of all types.
struct TreeRange {
  uint64_t tree = 0;  // 0 is the subvolume that the descriptor is in
  TreeKey first;
  TreeKey last{UINT64_MAX, UINT8_MAX, UINT64_MAX};
  uint64_t sinceGeneration = 0;  // skips tree blocks written before it

  // The items of all inodes in the descriptor's subvolume.
  static TreeRange ofFiles(uint64_t sinceGeneration = 0);
  static TreeRange of(uint64_t tree, uint64_t object, uint32_t type) {
    return {tree, {object, type, 0}, {object, type, UINT64_MAX}};
  }
};

// Calls `visit` for each item until it returns false. Needs CAP_SYS_ADMIN.
void searchTree(int fd, const TreeRange& range, const std::function<bool(const TreeItem&)>& visit);

}  // namespace snapferry
