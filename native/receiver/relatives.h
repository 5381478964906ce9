#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "btrfs/subvolume.h"

namespace snapferry {

// Where a stream may find its parent and its clone sources.
struct RelativeScope {
  // If set, only these subvolumes count. Otherwise any on the destination's filesystem does.
  std::optional<std::vector<int>> only;
  // Count only subvolumes under the destination directory.
  bool confined = false;
  // A mount of the same filesystem to reach subvolumes through, where file handles are not allowed.
  int mountRoot = -1;
};

// Finds subvolumes by the UUID that a stream calls them. Only read-only, unchanged ones qualify.
class Relatives {
 public:
  Relatives(int destination, RelativeScope scope) : destination_(destination), scope_(std::move(scope)) {}

  // The descriptor stays valid until `clear`.
  int find(const Uuid& uuid, uint64_t ctransid);
  // Makes `find` give `root` for that UUID, whatever it holds.
  void assume(const Uuid& uuid, int root) { found_[std::string(uuid.bytes())] = duplicate(root); }
  void clear() { found_.clear(); }

 private:
  std::vector<Fd> candidates(const Uuid& uuid) const;
  Fd open(uint64_t id) const;

  int destination_;
  RelativeScope scope_;
  std::map<std::string, Fd> found_;
};

}  // namespace snapferry
