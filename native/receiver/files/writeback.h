#pragma once

#include "base/fd.h"
#include "base/queue.h"

namespace snapferry {

// Starts writing large files out while their stream still arrives, on a thread of its own since the kernel
// computes checksums in the caller. Errors surface in the final flush.
class Writeback {
 public:
  void start(int fd) {
    const std::lock_guard lock(mutex_);
    if (!queue_) queue_.emplace(kFilesInFlight, startAndForget);
    queue_->push(duplicate(fd));
  }

  static void startNow(int fd) { ::sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE); }

 private:
  static constexpr size_t kFilesInFlight = 8;

  // What has reached the disk leaves the page cache, so that a backup does not push out what others need.
  static void startAndForget(Fd& file) {
    startNow(file.get());
    ::posix_fadvise(file.get(), 0, 0, POSIX_FADV_DONTNEED);
  }

  std::mutex mutex_;
  std::optional<WorkQueue<Fd>> queue_;
};

}  // namespace snapferry
