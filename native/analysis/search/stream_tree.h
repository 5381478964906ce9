#pragma once

#include <deque>
#include <functional>
#include <map>

#include "btrfs/tree_search.h"
#include "stream/command.h"

namespace snapferry {

// What tells one version of a file from another.
struct FileVersion {
  uint32_t type = 0;
  uint64_t size = 0;  // 0 for a directory
  Timestamp modified;

  bool operator==(const FileVersion& other) const {
    return type == other.type && size == other.size && modified == other.modified;
  }
};

// The names that a chain of streams builds, in memory and without their data.
class StreamTree {
 public:
  StreamTree() { clear(); }

  // A full stream starts afresh, and an incremental goes on from the last one.
  void follow(const Command& command);

  // `directory` is empty or ends with a slash.
  using Visit = std::function<void(const std::string& directory, const std::string& name, const FileVersion&)>;
  void forEach(const Visit& visit) const;

 private:
  struct Node {
    FileVersion version;
    std::map<std::string, Node*, std::less<>> children;
  };

  void clear();
  Node& at(Bytes path, size_t partsLeftOff = 0);
  void attach(Bytes path, Node& node);
  Node& detach(Bytes path);

  // The first is the root. Nothing is freed before the next full stream, so no depth can overflow the stack.
  std::deque<Node> nodes_;
  std::vector<Bytes> parts_;
};

}  // namespace snapferry
