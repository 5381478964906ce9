#pragma once

#include "btrfs/snapshots/send_options.h"

namespace snapferry {

// The kernel takes two inodes for one file if they have the same number and generation, and for an unchanged one if
// their items are equal. Both can be wrong of subvolumes that were written side by side, in one transaction, and the
// stream then leaves out what differs. This refuses such a parent.
class ParentCheck {
 public:
  explicit ParentCheck(const SendOptions& send);

  // Up to this generation, as far as is known, the snapshot and its parent had the same past.
  uint64_t sharedGeneration() const { return shared_; }
  // Does a short part of the work. Returns false once all is done.
  bool step();

 private:
  void check(const TreeItem& item) const;

  int older_ = -1;
  int newer_ = -1;
  uint64_t shared_ = 0;
  uint64_t soundUpTo_ = 0;
  std::optional<InodeScan> scan_;
};

}  // namespace snapferry
