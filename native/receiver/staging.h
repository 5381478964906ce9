#pragma once

#include <string>

#include "base/fd.h"
#include "stream/position.h"

namespace snapferry {

// Every unfinished subvolume has a name that begins with this, and is locked by the process that works on it.
// One that is named `OTHER+…` is also covered by the lock of OTHER.
inline constexpr const char* kUnfinishedPrefix = ".snapferry-unfinished-";

std::string unfinishedName();

// A writable subvolume in a private directory, which is deleted unless it is published or kept.
class StagedSubvolume {
 public:
  // Empty if `base` is -1, else a snapshot of it.
  StagedSubvolume(int directory, int base, uint64_t qgroup);
  StagedSubvolume(const StagedSubvolume&) = delete;
  StagedSubvolume& operator=(const StagedSubvolume&) = delete;
  ~StagedSubvolume();

  int root() const { return root_.get(); }

  // Flushes, marks received, sets read-only, moves to `name` without replacing anything, and commits.
  // With `replace`, it swaps places in one step with the subvolume that has that name, which is then deleted.
  void publish(int destination, const std::string& name, const Uuid& uuid, uint64_t ctransid, bool replace = false);
  // Leaves it where it is under `name`, writable and not marked.
  void keepAs(const std::string& name);

 private:
  void moveTo(int directory, const std::string& name);

  int directory_;
  std::string name_;
  Fd root_;
  bool owned_ = true;
};

// Deletes the unfinished subvolumes in `directory` whose process is gone. Returns how many.
size_t sweepUnfinished(int directory);

// Deletes a subvolume and, where quotas allow it, its qgroup. The qgroup can outlast it until the cleaner has run.
void discardSubvolume(int directory, const std::string& name);

}  // namespace snapferry
