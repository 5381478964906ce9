#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "stream/command.h"

namespace snapferry {

struct TrackedInode {
  uint64_t number;
  bool isNew;

  bool operator<(const TrackedInode& other) const {
    return std::pair(number, isNew) < std::pair(other.number, other.isNew);
  }
};

// A path in a stream means what it means at that point, amid temporary names and half-done moves.
// This follows the moves, as an overlay on the parent snapshot, and tells which inode a path names.
class InodeTracker {
 public:
  // With `forgetFinished`, only the newest of the inodes that the stream creates stay known, and memory stays flat.
  InodeTracker(int parent, bool forgetFinished) : parent_(parent), forgetFinished_(forgetFinished) {}

  void follow(const Command& command);
  std::optional<TrackedInode> find(Bytes path);

 private:
  struct Node {
    Node* parent = nullptr;
    std::string name;
    std::optional<uint64_t> created;
    bool isNewDirectory = false;
    std::optional<std::string> origin;  // its path in the parent snapshot, if it has moved
    std::map<std::string, std::shared_ptr<Node>, std::less<>> children;
  };
  struct Resolved {
    Node* node;
    std::string origin;
  };

  Resolved resolve(Bytes path);
  void attach(Bytes path, const std::shared_ptr<Node>& node);
  std::shared_ptr<Node> detach(Bytes path);
  void create(const Command& command);
  static void forget(std::vector<std::weak_ptr<Node>>& nodes);

  int parent_;
  bool forgetFinished_;
  Node root_;
  std::vector<Bytes> parts_;
  std::vector<std::weak_ptr<Node>> newestFile_;
  std::vector<std::weak_ptr<Node>> newestOther_;
};

}  // namespace snapferry
