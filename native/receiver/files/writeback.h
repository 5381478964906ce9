#pragma once

#include <vector>

#include "base/fd.h"
#include "base/files/allowance.h"
#include "base/queue.h"

namespace snapferry {

// Gets file data on its way to the disk without a commit.
class Writeback {
 public:
  // For a large file whose stream still arrives. It has a thread of its own, since the kernel computes checksums in
  // the caller. Errors surface later.
  void start(int fd);
  static void startNow(int fd) { ::sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE); }

  // Keeps a file whose content has changed open for `finish`, as long as there are only a few.
  void note(int fd);
  // Writes those files out, and waits until they are in the tree. Returns false if there were too many.
  bool finish();

 private:
  static constexpr size_t kMostNoted = 32;

  std::mutex mutex_;
  std::optional<WorkQueue<Fd>> queue_;
  const DescriptorAllowance allowance_{kMostNoted};
  std::vector<Fd> noted_;
  bool tooMany_ = false;
};

}  // namespace snapferry
