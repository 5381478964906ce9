#pragma once

#include <memory>
#include <string>

#include "base/fd.h"
#include "stream/position.h"

namespace snapferry {

// Every unfinished subvolume has a name that begins with this, and is locked by the process that works on it.
// One that is named `OTHER+…` is also covered by the lock of OTHER.
inline constexpr const char* kUnfinishedPrefix = ".snapferry-unfinished-";

std::string unfinishedName();

// A spare is an untouched, writable snapshot of the last backup of a series, which waits for the next stream.
std::string spareName(const std::string& series, uint64_t qgroup);

// A writable subvolume in a private directory, which is deleted unless it is published or kept.
class StagedSubvolume {
 public:
  // Empty if `base` is -1, else a snapshot of it.
  StagedSubvolume(int directory, int base, uint64_t qgroup);
  StagedSubvolume(const StagedSubvolume&) = delete;
  StagedSubvolume& operator=(const StagedSubvolume&) = delete;
  ~StagedSubvolume();

  int root() const { return root_.get(); }

  // The spare of that name, unless there is none or another process has it.
  static std::unique_ptr<StagedSubvolume> takeSpare(int directory, const std::string& name);
  // Whether a spare is what a snapshot of `base` would be now.
  bool standsFor(int base) const;

  // Marks it received, and flushes. `isWritten` says that its data is likely on the disk, which saves a commit.
  void seal(const Uuid& uuid, uint64_t ctransid, bool isWritten);
  // Sets it read-only, and moves it to `name` without replacing anything. That is durable after the next commit.
  // With `replace`, it swaps places in one step with the subvolume that has that name, which is then deleted.
  void publish(int destination, const std::string& name, bool replace);
  // Makes `publish` durable. Until then the subvolume is still deleted on a failure.
  void commit();
  // Leaves it where it is under `name`, writable and not marked.
  void keepAs(const std::string& name);

 private:
  StagedSubvolume(int directory, std::string name, Fd root)
      : directory_(directory), name_(std::move(name)), root_(std::move(root)) {}

  void moveTo(int directory, const std::string& name);

  int directory_;
  std::string name_;
  Fd root_;
  bool owned_ = true;
  bool swapped_ = false;
};

// Deletes the unfinished subvolumes in `directory` whose process is gone. Returns how many.
size_t sweepUnfinished(int directory);

// Deletes a subvolume and, where quotas allow it, its qgroup. The qgroup can outlast it until the cleaner has run.
void discardSubvolume(int directory, const std::string& name);

}  // namespace snapferry
