#pragma once

#include <deque>

#include "stream/inode_tracker.h"

namespace snapferry {

// The inodes that a stream makes or changes, and the ranges that it changes in files that the parent has too.
class Touched {
 public:
  struct Inode {
    TrackedInode inode;
    FileRanges ranges;
  };

  explicit Touched(int parent);

  void follow(const Command& command);
  // Call once, after the last command.
  void sort();
  // Each inode once. It may have been deleted later in the stream.
  std::optional<Inode> take();

 private:
  struct Touch {
    TrackedInode inode;
    FileRange range;
  };

  const bool isIncremental_;
  InodeTracker tracker_;
  std::optional<std::string> path_;
  std::optional<TrackedInode> atPath_;
  std::deque<Touch> touches_;
};

}  // namespace snapferry
